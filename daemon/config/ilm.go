package config

import "time"

// ILM is the section [ilm].
type ILM struct {
	Day Duration `toml:"day"`
}

func (i *ILM) defaults() { i.Day = Duration(day) }

func (i *ILM) check(at *place) {
	if i.Day < Duration(100*time.Millisecond) || i.Day > Duration(day) {
		at.key("day").failf(`must be from "100ms" to "24h"`)
	}
}
