package server

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/grid/link"
)

func TestACoreOpensInTheStateDirectoryThatTheDaemonHasLocked(t *testing.T) {
	file := func(name string) *config.Config {
		return &config.Config{
			StateDir: config.Path(name), Grid: &config.Grid{Node: name},
			Encryption: config.Encryption{KeyFile: config.Path(name)}, Tenants: []config.Tenant{{Name: name}},
		}
	}
	d := &daemon{Options: Options{Config: file("started")}}
	d.latest.Store(file("reloaded"))
	c := d.serviceConfig()
	if c.StateDir != "started" || c.Encryption.KeyFile != "started" || c.Grid.Node != "started" || c.Tenants[0].Name != "reloaded" {
		t.Errorf("it opens with %+v", c)
	}
}

func TestOnlyARefusalSaysThatTheGridsConfigurationWasKept(t *testing.T) {
	refusal, ok := errors.AsType[*api.Error](verdict{Refusal: "no tenants"}.explain(nil))
	if !ok || refusal.Status != http.StatusBadRequest || refusal.Message != "kept the grid's configuration:\nno tenants" {
		t.Errorf("a refusal became %+v", refusal)
	}
	for _, cause := range []error{io.EOF, &link.RemoteError{Message: "store it in etcd: no answer"}} {
		if err := (verdict{}).explain(cause); !errors.Is(err, fault.Unavailable) || strings.Contains(err.Error(), "kept") {
			t.Errorf("%v became %v", cause, err)
		}
	}
}
