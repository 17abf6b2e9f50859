package link

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/trust"
)

// holding serves a port whose one service keeps its connections open.
func holding(t *testing.T, id *trust.Identity, options Options) (*Server, string) {
	server, listener, done := must(NewServer(id, options)), must(net.Listen("tcp", "127.0.0.1:0")), make(chan error)
	server.Handle("hold", Nodes, func(_ context.Context, c *Conn) { _, _ = io.Copy(c, c) })
	go func() { done <- server.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return server, listener.Addr().String()
}

func TestAReviewCutsTheConnectionsOfAPeerThatIsRefusedByNow(t *testing.T) {
	for _, side := range []string{"server", "dialer"} {
		var removed atomic.Bool
		options := map[string]Options{side: {Admit: func(trust.Holder) error {
			if removed.Load() {
				return ErrPeerRemoved
			}
			return nil
		}}}
		id := must(trust.NewGrid("p", "n1"))
		server, address := holding(t, id, options["server"])
		d := dialer(must(id.NewNode("n2")), address, options["dialer"])
		conn := must(d.Dial(t.Context(), "n1", "hold"))
		for _, cut := range []bool{false, true} {
			removed.Store(cut)
			server.Review()
			d.Review()
			_, writing := conn.Write([]byte{1})
			_, reading := conn.Read(make([]byte, 1))
			if err := errors.Join(writing, reading); (err != nil) != cut {
				t.Errorf("the %s, with the peer removed %v: %v", side, cut, err)
			}
		}
		conn.Close()
	}
}

func TestACertificateThatHasRunOutIsRefusedUntilTheClocksAgree(t *testing.T) {
	id := must(trust.NewGrid("p", "n1"))
	_, address := holding(t, id, Options{})
	var ahead atomic.Int64
	d := dialer(must(id.NewNode("n2")), address, Options{Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }})
	for _, wrong := range []time.Duration{2 * trust.DefaultLife, -2 * trust.DefaultLife} {
		ahead.Store(int64(wrong))
		if _, err := d.Dial(t.Context(), "n1", "hold"); err == nil || !strings.Contains(err.Error(), "ran out") {
			t.Errorf("with a clock that is off by %v: %v", wrong, err)
		}
		ahead.Store(0)
		must(d.Dial(t.Context(), "n1", "hold")).Close()
	}
}
