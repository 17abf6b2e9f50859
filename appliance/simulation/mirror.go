package simulation

import (
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

const (
	mirrorURN   = "urn:simulation:s3:::mirror"
	mirrorRules = "<ReplicationConfiguration><Rule><Filter/><Status>Enabled</Status><Destination><Bucket>" +
		mirrorURN + "</Bucket></Destination></Rule></ReplicationConfiguration>"
)

// mirror is a server that outlives the crashes, and remembers every body that it was sent.
// A nil one stands for a run without a mirror.
type mirror struct {
	*httptest.Server
	received sync.Map // of delivery
}

type delivery struct {
	key string
	md5 [md5.Size]byte
}

func newMirror() *mirror {
	m := new(mirror)
	m.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := md5.New()
		if _, err := io.Copy(h, r.Body); err != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		m.received.Store(delivery{strings.TrimPrefix(r.URL.Path, "/mirror/"), [md5.Size]byte(h.Sum(nil))}, true)
	}))
	return m
}

// attach has the versioned bucket mirrored.
func (m *mirror) attach(n *node) error {
	if m == nil {
		return nil
	}
	b, err := n.Objects.Lookup(versionedBucket)
	if err == nil && !b.Observed() {
		err = n.Objects.Configure(call(versionedBucket, ""), func(b *catalog.Bucket) error {
			b.Settings[record.SettingReplication] = []byte(mirrorRules)
			return nil
		})
	}
	return err
}

func (m *mirror) endpoints() services.Endpoints {
	if m == nil {
		return nil
	}
	return services.Endpoints{{Tenant: coretest.Tenant, URN: mirrorURN}: {URL: m.URL}}
}

// checkMirror waits until the outbox is empty, and finds every version in the mirror.
func (w *world) checkMirror(ctx context.Context, n *node) error {
	if w.mirror == nil {
		return nil
	}
	for pause := time.Millisecond; ; pause *= 2 {
		queues, err := n.Services.Status()
		if err != nil {
			return err
		}
		if queues[0].Backlog == 0 {
			break
		}
		if pause > 20*time.Second || ctx.Err() != nil {
			return fmt.Errorf("the mirror's queue stays at %+v", queues[0])
		}
		time.Sleep(pause)
	}
	for _, c := range w.clients {
		for _, it := range c.now().items(version) {
			if bucketOf(it.key) != versionedBucket {
				continue
			}
			if _, there := w.mirror.received.Load(delivery{it.key, md5.Sum(c.now()[it].data)}); !there {
				return fmt.Errorf("the mirror lacks %v", it)
			}
			w.trace.note("mirrored", "%s", it.key)
		}
	}
	return nil
}
