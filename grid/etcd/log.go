package etcd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"runtime"
	"slices"
	"strings"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/grid/link"
)

// newLogger returns a logger for etcd that writes to slog. Where etcd would end the process, it calls
// fail and ends only the goroutine, which must not go on past what it found fatal.
func newLogger(log *slog.Logger, fail func(error)) *zap.Logger {
	core := logCore{log: log, refusals: link.NewRefusalLog(log), warnings: rate.NewLimiter(0.1, 10)}
	return zap.New(core, zap.WithFatalHook(fatalHook(fail)), zap.WithPanicHook(fatalHook(fail)))
}

type fatalHook func(error)

func (fail fatalHook) OnWrite(entry *zapcore.CheckedEntry, fields []zapcore.Field) {
	if cause := fieldValues(fields)["error"]; cause != "" {
		fail(fmt.Errorf("%s: %s", entry.Message, cause))
	} else {
		fail(errors.New(entry.Message))
	}
	runtime.Goexit()
}

type logCore struct {
	log      *slog.Logger
	fields   []zapcore.Field
	refusals *link.RefusalLog
	warnings *rate.Limiter
}

func (c logCore) Enabled(level zapcore.Level) bool {
	return level >= zapcore.WarnLevel || level == zapcore.InfoLevel && c.log.Enabled(context.Background(), slog.LevelDebug)
}

func (c logCore) With(fields []zapcore.Field) zapcore.Core {
	c.fields = slices.Concat(c.fields, fields)
	return c
}

func (c logCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(entry.Level) {
		return checked.AddCore(entry, c)
	}
	return checked
}

// Write logs most of what etcd calls a warning at the debug level: it warns many times a second of a
// member that is down, and the grid reports that itself.
func (c logCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	values, level := fieldValues(slices.Concat(c.fields, fields)), slog.LevelDebug
	switch {
	case strings.HasPrefix(entry.Message, "rejected connection") && strings.Contains(values["error"], "certificate"):
		c.refusals.Note("refused a connection to etcd", values["remote-addr"], errors.New(values["error"]))
		return nil
	case entry.Level > zapcore.ErrorLevel:
		level = slog.LevelError
	case routine(entry.Message):
	case (entry.Level == zapcore.ErrorLevel || entry.Message == "slow fdatasync") && c.warnings.Allow():
		level = slog.LevelWarn
	}
	var attrs []slog.Attr
	for _, key := range slices.Sorted(maps.Keys(values)) {
		attrs = append(attrs, slog.String(key, values[key]))
	}
	c.log.LogAttrs(context.Background(), level, "etcd: "+entry.Message, attrs...)
	return nil
}

// routine reports whether etcd logs a message as an error although all is well.
func routine(message string) bool {
	switch message {
	case "setting up serving from embedded etcd failed.", // whenever it stops
		"Validation on configuration change failed", // when two nodes ask to be the learner
		"failed to update storage version":          // when a member first starts
		return true
	}
	return false
}

func (logCore) Sync() error { return nil }

func fieldValues(fields []zapcore.Field) map[string]string {
	encoder, values := zapcore.NewMapObjectEncoder(), map[string]string{}
	for _, field := range fields {
		field.AddTo(encoder)
	}
	for key, value := range encoder.Fields {
		values[key] = fmt.Sprint(value)
	}
	return values
}
