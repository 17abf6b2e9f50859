package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// cloudName is the cloud pool's name, and that of its bucket.
const cloudName = "cloud"

// cloudPool is a server that outlives the crashes. A nil one stands for a run without it.
type cloudPool struct {
	*httptest.Server
	copies sync.Map // of []byte, by path
	// failing has it keep an upload and answer with an error, as if the answer had been lost.
	failing atomic.Bool
}

func newCloudPool() *cloudPool {
	p := new(cloudPool)
	p.Server = httptest.NewServer(p)
	return p
}

func (p *cloudPool) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	stored, _ := p.copies.Load(r.URL.Path)
	data, there := stored.([]byte)
	switch {
	case strings.Trim(r.URL.Path, "/") == cloudName:
	case r.Method == http.MethodPut:
		data, err := io.ReadAll(r.Body)
		if err == nil {
			p.copies.Store(r.URL.Path, data)
		}
		if err != nil || p.failing.Load() {
			w.WriteHeader(http.StatusBadRequest)
		}
	case r.Method == http.MethodDelete:
		p.copies.Delete(r.URL.Path)
		w.WriteHeader(http.StatusNoContent)
	case there:
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	default:
		w.WriteHeader(http.StatusNotFound)
	}
}

func (p *cloudPool) targets() map[string]cloud.Target {
	if p == nil {
		return nil
	}
	return map[string]cloud.Target{cloudName: {Server: endpoint.Server{URL: p.URL}, Bucket: cloudName}}
}

// checkEmpty finds no copy left behind, once every version has been deleted.
func (p *cloudPool) checkEmpty(ctx context.Context, n *node) error {
	if p == nil {
		return nil
	}
	err := n.Clouds.Purge(ctx)
	for path := range p.copies.Range {
		err = errors.Join(err, fmt.Errorf("the cloud pool still has %s", path))
	}
	return err
}

// purge does now what the core does every second.
func (c *client) purge() error { return c.Clouds.Purge(c.ctx) }
