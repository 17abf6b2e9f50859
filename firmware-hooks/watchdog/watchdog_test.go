package watchdog

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestOnlyDisarmingWritesTheMagicCharacter(t *testing.T) {
	path := filepath.Join(t.TempDir(), "watchdog")
	if _, err := Arm(path, time.Minute); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("an absent watchdog gave %v", err)
	}
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	device, err := Arm(path, time.Minute)
	if err == nil {
		err = errors.Join(device.Feed(), device.Feed(), device.Disarm())
	}
	if written, _ := os.ReadFile(path); err != nil || string(written) != "..V" || device.Timeout != 0 {
		t.Fatalf("wrote %q: %v", written, err)
	}
}
