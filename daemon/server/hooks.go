package server

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/program"
)

// hookPatience is how long a stop waits for hooks, such as the one that tells of its cause.
const hookPatience = 10 * time.Second

func (d *daemon) runHooks(context.Context) error {
	d.hooks = program.NewQueue(d.log.Logger)
	d.onStop(func() error {
		d.hooks.Close(hookPatience)
		return nil
	})
	return nil
}

// emit tells the admin's programs of an event. Only the parts after runHooks may call it.
func (d *daemon) emit(e event.Event) {
	e.Time = time.Now().UTC()
	if id := d.poolID.Load(); id != nil {
		e.Pool = *id
	}
	if grid := d.Config.Grid; grid != nil {
		e.Node = grid.Node
	}
	e.Host, _ = os.Hostname()   // an event without it is still worth sending
	input, _ := json.Marshal(e) // it holds nothing that can't be encoded
	settings := d.latest.Load()
	for _, hook := range settings.Hooks {
		if len(hook.Events) == 0 || slices.Contains(hook.Events, e.Kind) {
			d.hooks.Add(program.Call{
				Argv: hook.Command, Dir: filepath.Dir(settings.File), Stdin: append(input, '\n'), Timeout: time.Duration(hook.Timeout),
			})
		}
	}
}
