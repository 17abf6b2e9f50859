package cli

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

// await calls a route that answers when some work has ended, and shows the jobs' progress meanwhile.
func await[Answer any](a *app, command *cobra.Command, route string) (answer Answer, err error) {
	client, err := a.client()
	if err != nil {
		return answer, err
	}
	ctx, stop := context.WithCancel(command.Context())
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() { watchJobs(ctx, client) })
	return api.Call[Answer](ctx, client, route, nil)
}

func watchJobs(ctx context.Context, client *api.Client) {
	defer showProgress("")
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
		status, _ := api.Call[api.Status](ctx, client, api.RouteStatus, nil) // the awaited call reports a failure
		var jobs []string
		for _, job := range status.Jobs {
			jobs = append(jobs, describeJob(job))
		}
		showProgress(printable(strings.Join(jobs, "; ")))
	}
}
