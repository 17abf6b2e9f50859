package cli

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/bench"
	"github.com/basaltstore/basalt/daemon/certificate"
	"github.com/basaltstore/basalt/daemon/config"
)

// benchSpace is the most that a measurement stores, and it takes no more than a quarter of what is free.
const benchSpace = 4 << 30

func (a *app) benchCommand() *cobra.Command {
	var tenant, only string
	var options bench.Options
	command := withJSON(&cobra.Command{
		Use:   "bench",
		Short: "Measure the running appliance through S3",
		Long: "Writes, reads and deletes objects of several sizes in a bucket of its own, which it removes. It stores\n" +
			"up to 4 GiB, or a quarter of the free space. Other clients are slowed down meanwhile.",
		Example: "  basalt bench\n  basalt bench --only '^1KiB$' --each 30s",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			if options.Only, err = regexp.Compile(only); err != nil {
				return usagef("--only: %v", err)
			}
			if options.Each < time.Millisecond || options.Each > 10*time.Minute {
				return usagef("--each must be from 1ms to 10m")
			}
			target, err := a.benchTarget(tenant)
			if err != nil {
				return err
			}
			status, err := call[api.Status](a, command, api.RouteStatus, nil)
			if err != nil {
				return err
			}
			options.Space = min(benchSpace, status.UsableBytes/4)
			return measure(command, target, options)
		},
	})
	command.Flags().StringVar(&tenant, "tenant", "", "the `NAME` of the tenant whose root makes the requests (default: the first)")
	command.Flags().StringVar(&only, "only", "", "a `REGEXP` that chooses among 1KiB, 1KiB one client, 64KiB, 1MiB, 32MiB, 32MiB text and 1GiB text")
	command.Flags().DurationVar(&options.Each, "each", 4*time.Second, "how long each workload runs")
	return command
}

func measure(command *cobra.Command, target *bench.Target, options bench.Options) error {
	ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	var results []bench.Result
	err := bench.Run(ctx, target, options, func(r bench.Result) {
		results = append(results, r)
		showProgress(fmt.Sprintf("%s: %.0f requests a second", r.Name, r.RequestsPerSecond))
	})
	if showProgress(""); err != nil {
		return err
	}
	if len(results) == 0 {
		return usagef("no workload matches --only and fits in %s", size(options.Space))
	}
	return report(command, results, func(out io.Writer, results []bench.Result) {
		row(out, "WORKLOAD", "CLIENTS", "REQUESTS/S", "MIB/S", "P50 MS", "P99 MS", "P99.9 MS")
		for _, r := range results {
			fmt.Fprintf(out, "%s\t%d\t%.0f\t%.0f\t%.2f\t%.2f\t%.2f\n", r.Name, r.Connections, r.RequestsPerSecond, r.MiBPerSecond, r.P50, r.P99, r.P999)
		}
	})
}

func (a *app) benchTarget(name string) (*bench.Target, error) {
	c, err := a.config()
	if err != nil {
		return nil, err
	}
	if len(c.Tenants) > 0 {
		name = cmp.Or(name, c.Tenants[0].Name)
	}
	tenant := c.Tenant(name)
	if tenant == nil || tenant.AccessKey == "" {
		return nil, usagef("there is no tenant %q with an access_key", name)
	}
	target := &bench.Target{
		Address: string(cmp.Or(c.S3.Listen, c.S3.TLSListen)), Region: c.S3.Regions[0], AccessKey: tenant.AccessKey, SecretKey: string(tenant.SecretKey),
	}
	switch {
	case target.Address == "":
		return nil, usagef("the configuration has no S3 listener")
	case c.S3.Listen == "":
		target.TLS, err = trustOnly(cmp.Or(c.S3.TLSCert, config.Path(certificate.GeneratedFile(string(c.StateDir)))))
	}
	return target, err
}

// trustOnly accepts the first certificate of a file, whatever names it has.
func trustOnly(file config.Path) (*tls.Config, error) {
	text, err := os.ReadFile(string(file))
	own, _ := pem.Decode(text)
	return &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(state tls.ConnectionState) error {
		if own == nil || !bytes.Equal(own.Bytes, state.PeerCertificates[0].Raw) {
			return errors.New("the listener's certificate is not the one in " + string(file))
		}
		return nil
	}}, err
}
