package gate

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

func encode(h header, payload string) []byte {
	h.length = uint32(len(payload))
	return append(h.append(nil), payload...)
}

// malformedFrames can't be taken on any connection, in either direction.
func malformedFrames() map[string][]byte {
	return map[string][]byte{
		"zeros":              make([]byte, headerBytes),
		"another protocol":   []byte("GET / HTTP/1.1\r\nHost: basalt.example\r\n\r\n"),
		"a second hello":     encode(header{kind: kindHello, id: Version}, "{}"),
		"a huge write":       header{kind: kindRequest, op: device.Write, length: 1 << 31, span: 1 << 31}.append(nil),
		"a huge read":        header{kind: kindRequest, op: device.Read, span: 1 << 40}.append(nil),
		"a negative read":    header{kind: kindRequest, op: device.Read, span: -block}.append(nil),
		"a short write":      encode(header{kind: kindRequest, op: device.Write, span: block}, "short"),
		"an unknown op":      header{kind: kindRequest, op: 99, span: block}.append(nil),
		"a huge message":     header{kind: kindPing, length: maxMessageBytes + 1}.append(nil),
		"a reply to nothing": encode(header{kind: kindReply, id: 99}, ""),
		"a short reply":      encode(header{kind: kindReply}, "short"),
	}
}

// inject starts a session with a read under way, and puts bytes on one of its connections.
func (g *grid) inject(l lane, toGate bool, garbage []byte) (*Queue, device.Pending) {
	q := g.head("a", 1, "b")
	dev := g.open(q, "b:/d1")
	g.drive("b:/d1").Stall()
	held := started(q, read(dev))
	c := dev.(*remoteDrive).link.connections[l]
	if !toGate {
		gate := g.nodes["b"].gate
		gate.mu.Lock()
		c = gate.sessions[gate.latest].connections[l]
		gate.mu.Unlock()
	}
	_, _ = c.conn.Write(garbage) // the peer may have left before the last byte
	synctest.Wait()
	g.drive("b:/d1").Resume()
	return q, held
}

func TestMalformedFrameEndsOnlyItsSession(t *testing.T) {
	for name, garbage := range malformedFrames() {
		t.Run(name, func(t *testing.T) {
			for i := range 2 * lanes {
				inGrid(t, func(g *grid) {
					q, held := g.inject(i/2, i%2 == 0, garbage)
					if err := held.Wait(); !device.Away(err) || q.State("b").Connected {
						g.Fatalf("connection %d, direction %d: the read ended with %v", i/2, i%2, err)
					}
					g.must(q.Connect(g.Context(), "b"))
					g.must(q.Do(read(g.open(q, "b:/d2"))))
				})
			}
		})
	}
}

func TestOtherVersionIsRefusedByName(t *testing.T) {
	inGrid(t, func(g *grid) {
		conn, err := g.network.Dial(g.Context(), "a", "b")
		g.must(err)
		c := newConnection(conn)
		g.must(c.send(answer(header{kind: kindHello, id: Version + 1}, hello{Node: "b", Term: 9}, nil)))
		f, err := c.readFrame()
		g.must(err)
		if f.id != Version || !strings.Contains(string(f.payload), "has version 2") || g.nodes["b"].gate.Info().Term != 0 {
			g.Fatalf("the gate answers %+v, %q", f.header, f.payload)
		}

		newer := func(context.Context, string) (net.Conn, error) {
			near, far := net.Pipe()
			go func() { _, _ = io.Copy(io.Discard, far) }()
			go func() { _, _ = far.Write(encode(header{kind: kindHello, id: Version + 1}, "")) }()
			return near, nil
		}
		info, err := Probe(g.Context(), newer, "b")
		g.fails(err, ErrVersion)
		if info.Version != Version+1 {
			g.Fatalf("the probe gives %+v", info)
		}
		g.fails(g.connect(QueueOptions{Term: 1, Dial: newer}).Connect(g.Context(), "b"), ErrVersion)
	})
}

func TestConnectionWithoutAHelloIsClosed(t *testing.T) {
	inGrid(t, func(g *grid) {
		conn, err := g.network.Dial(g.Context(), "a", "b")
		g.must(err)
		_, err = conn.Read(make([]byte, 1))
		g.fails(err, io.EOF)
	})
}

// FuzzFrames checks that no bytes, on a new connection or in a session, crash or hang either side.
func FuzzFrames(f *testing.F) {
	seeds := [][]byte{
		encode(header{kind: kindHello, id: Version}, `{"node":"b","term":1,"lane":200}`),
		encode(header{kind: kindPing}, `{"timings":{"1":{"Waiting":5}}}`),
		encode(header{kind: kindOpen}, "/d2"),
		encode(header{kind: kindClose, drive: 1}, ""),
		encode(header{kind: kindRequest, op: device.Read, drive: 1, offset: -1, span: 1}, ""),
		encode(header{kind: kindReply, failure: failed | failedHedged | 2}, "late"),
	}
	for _, garbage := range malformedFrames() {
		seeds = append(seeds, garbage)
	}
	for _, seed := range seeds {
		for _, place := range []uint8{0, 1, 6, 7} {
			f.Add(place, seed)
		}
	}
	f.Fuzz(func(t *testing.T, place uint8, garbage []byte) {
		garbage = garbage[:min(len(garbage), 64<<10)]
		inGrid(t, func(g *grid) {
			conn, err := g.network.Dial(g.Context(), "a", "c")
			g.must(err)
			_, _ = conn.Write(garbage)
			q, held := g.inject(lane(place/2)%lanes, place%2 == 0, garbage)
			time.Sleep(time.Second)
			q.Disconnect("b")
			_ = held.Wait()
			g.head("c", 2, "b")
		})
	})
}
