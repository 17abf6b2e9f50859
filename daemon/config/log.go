package config

import "log/slog"

// Log is the section [log].
type Log struct {
	Level  slog.Level `toml:"level" reload:"live"`
	Format string     `toml:"format"`
}

func (l *Log) defaults() { l.Format = "text" }

func (l *Log) check(at *place) { oneOf(at.key("format"), l.Format, "text", "json") }
