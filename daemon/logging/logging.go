// Package logging makes the daemon's logger, and keeps its latest lines for the console.
package logging

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

const (
	keptEvents     = 200
	maxDetailBytes = 2 << 10
)

// Log is a logger whose level can change.
type Log struct {
	*slog.Logger
	Level slog.LevelVar

	mu     sync.Mutex
	events []api.Event // oldest first
}

// New returns a log that writes to out.
func New(out io.Writer, settings config.Log) *Log {
	l := new(Log)
	l.Level.Set(settings.Level)
	options := &slog.HandlerOptions{Level: &l.Level}
	var printer slog.Handler = slog.NewTextHandler(out, options)
	if settings.Format == "json" {
		printer = slog.NewJSONHandler(out, options)
	}
	l.Logger = slog.New(slog.NewMultiHandler(printer, keeper{log: l}))
	return l
}

// Events returns the latest lines of level info and over, newest first.
func (l *Log) Events() []api.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	events := append([]api.Event{}, l.events...)
	slices.Reverse(events)
	return events
}

// keeper is the handler that fills Log.events.
type keeper struct {
	log   *Log
	attrs []slog.Attr
}

func (keeper) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

func (k keeper) WithAttrs(attrs []slog.Attr) slog.Handler {
	return keeper{k.log, slices.Concat(k.attrs, attrs)}
}

func (k keeper) WithGroup(string) slog.Handler { return k }

func (k keeper) Handle(_ context.Context, record slog.Record) error {
	var pairs []string
	for _, attr := range slices.AppendSeq(slices.Clone(k.attrs), record.Attrs) {
		pairs = append(pairs, attr.Key+"="+attr.Value.Resolve().String())
	}
	detail := strings.Join(pairs, " ")
	event := api.Event{
		Time: record.Time, Level: strings.ToLower(record.Level.String()), Message: record.Message,
		Detail: strings.Clone(detail[:min(len(detail), maxDetailBytes)]),
	}
	k.log.mu.Lock()
	defer k.log.mu.Unlock()
	k.log.events = append(k.log.events[max(0, len(k.log.events)-keptEvents+1):], event)
	return nil
}
