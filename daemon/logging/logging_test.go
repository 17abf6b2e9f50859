package logging

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/config"
)

func TestTheLatestLinesAreKeptWhateverTheLevel(t *testing.T) {
	var out strings.Builder
	log := New(&out, config.Log{Level: slog.LevelWarn, Format: "json"})
	for i := range 3 * keptEvents {
		log.Info("quiet", "i", i)
	}
	log.Debug("never")
	log.With("drive", "d1").Warn("loud", "token", config.Secret("open-sesame"))
	events := log.Events()
	if len(events) != keptEvents || events[0].Level != "warn" || events[0].Detail != "drive=d1 token=[hidden]" || events[1].Detail != "i=599" {
		t.Errorf("kept %d, starting with %v", len(events), events[:2])
	}
	if printed := out.String(); strings.Count(printed, "\n") != 1 || !strings.Contains(printed, `"msg":"loud"`) {
		t.Errorf("printed %s", printed)
	}
}
