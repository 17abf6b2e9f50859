package forward

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/s3api/server"
)

const (
	unavailable = "<Code>ServiceUnavailable</Code>"
	inDoubt     = "may or may not"
)

func TestWithoutAHeadARequestIsHeldAndThenRefused(t *testing.T) {
	const hold = 100 * time.Millisecond
	g, began := newGrid(t, setup{Settings: Settings{Hold: hold}}), time.Now()
	g.b.connect(t).send(plain("PUT /bkt/key", "x")).expect(t, http.StatusServiceUnavailable, unavailable)
	if held := time.Since(began); held < hold {
		t.Errorf("it was held for %v", held)
	}
}

func TestADeclinedWriteGoesToTheNextHead(t *testing.T) {
	for _, body := range []string{"", "short", strings.Repeat("long", 100_000)} {
		for _, next := range []string{"b", "c"} {
			g := newGrid(t, setup{})
			g.b.route.Set(Target{Node: "a", Term: 1})
			c := g.b.connect(t)
			go c.send(plain("PUT /bkt/key", body))
			for g.b.writes.Load() < 5 { // two hellos, the request, and two repeats
				time.Sleep(time.Millisecond)
			}
			// The node that has declined it so far becomes the head.
			g.elect(g.a, 1, echo("a"))
			c.expect(t, http.StatusOK, "a:"+body)
			if dials := g.b.dials.Load(); dials != 2 {
				t.Errorf("the node dialed %d times", dials)
			}

			g.b.route.Set(Target{})
			go c.send(plain("PUT /bkt/key", body))
			g.elect(map[string]*testNode{"b": g.b, "c": g.c}[next], 2, echo(next))
			c.expect(t, http.StatusOK, next+":"+body)
		}
	}
}

func TestWhenTheHeadChangesReadsAreRepeatedAndWritesAreNot(t *testing.T) {
	long := strings.Repeat("query ", 50_000)
	for _, next := range []string{"b", "c"} {
		g, old := newGrid(t, setup{}), newStuck()
		g.elect(g.a, 1, old)
		get, put := g.b.connect(t).send(plain("GET /bkt/key", "")), g.b.connect(t).send(plain("PUT /bkt/key", "x"))
		short, pulled := g.b.connect(t).send(plain("POST /bkt/key?select", "query")), g.b.connect(t).send(plain("POST /bkt/key?select", long))
		complete := g.b.connect(t).send(plain("POST /bkt/key?uploadId=select", "parts"))
		for range 5 {
			<-old.entered
		}
		g.network.Isolate("a")
		g.elect(map[string]*testNode{"b": g.b, "c": g.c}[next], 2, echo(next))
		get.expect(t, http.StatusOK, next+":")
		short.expect(t, http.StatusOK, next+":query")
		pulled.expect(t, http.StatusOK, next+":"+long)
		put.expect(t, http.StatusServiceUnavailable, inDoubt)
		complete.expect(t, http.StatusServiceUnavailable, inDoubt)
	}
}

func TestTransfersEndAtOnceWithTheirHead(t *testing.T) {
	g, reading := newGrid(t, setup{limits: server.Config{StallTimeout: never}}), make(chan error)
	g.elect(g.a, 1, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			fmt.Fprint(w, "begun")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
			return
		}
		_, err := io.ReadFull(r.Body, make([]byte, 4))
		reading <- err
		_, err = io.ReadAll(r.Body)
		reading <- err
	}))
	download := must(http.ReadResponse(g.b.connect(t).send(plain("GET /bkt/key", "")).in, nil))
	upload := g.b.connect(t).send("PUT /bkt/key HTTP/1.1\r\nHost: s3\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nsome\r\n")
	if err := <-reading; err != nil {
		t.Fatal(err)
	}
	g.network.Partition("a", "b")
	g.elect(g.c, 2, echo("c"))
	upload.expect(t, http.StatusServiceUnavailable, inDoubt)
	if err := <-reading; err == nil {
		t.Error("the old head took a part of a body for all of it")
	}
	if body, err := io.ReadAll(download.Body); err == nil || string(body) != "begun" {
		t.Errorf("the download gave %q, %v", body, err)
	}
}

func TestASilentHeadOrNodeIsGivenUpThoughTheRouteStays(t *testing.T) {
	g, head := newGrid(t, setup{Settings: Settings{Hold: 3 * time.Second, Silence: time.Second}}), newStuck()
	g.elect(g.a, 1, head)
	get, put := g.b.connect(t).send(plain("GET /bkt/key", "")), g.b.connect(t).send(plain("PUT /bkt/key", "x"))
	<-head.entered
	<-head.entered
	g.network.Isolate("a")
	put.expect(t, http.StatusServiceUnavailable, inDoubt)
	g.b.connect(t).send(plain("OPTIONS /", "")).expect(t, http.StatusServiceUnavailable, unavailable)
	get.expect(t, http.StatusServiceUnavailable, "reach")
	<-head.left
	<-head.left
}

func TestALiveHeadMayTakeLongerThanAnyTimeout(t *testing.T) {
	settings := Settings{Hold: 2 * time.Second, Silence: 2 * time.Second, Idle: time.Millisecond}
	g, head := newGrid(t, setup{Settings: settings, limits: server.Config{StallTimeout: time.Second}}), newStuck()
	g.elect(g.a, 1, head)
	c := g.b.connect(t).send(plain("POST /bkt/key?uploadId=1", "parts"))
	<-head.entered
	for pinged := g.b.writes.Load(); g.b.writes.Load() < pinged+12; { // ten pings take the whole of each timeout
		time.Sleep(10 * time.Millisecond)
	}
	close(head.release)
	c.expect(t, http.StatusOK, "released")
}

func TestBrokenIdleConnectionsCostNoWrite(t *testing.T) {
	g := newGrid(t, setup{Settings: Settings{Silence: 10 * time.Second}})
	g.elect(g.a, 1, echo("a"))
	c := g.b.connect(t)
	for range 3 {
		c.send(plain("PUT /bkt/key", "x")).expect(t, http.StatusOK, "a:x")
		g.network.Reset("a", "b")
	}
}

func TestAStoppedHeadDeclinesWhatIsSentToIt(t *testing.T) {
	g := newGrid(t, setup{})
	g.elect(g.a, 1, echo("a"))
	c := g.b.connect(t)
	c.send(plain("PUT /bkt/key", "x")).expect(t, http.StatusOK, "a:x")
	if err := g.a.server.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	dials := g.b.dials.Load()
	for c.send(plain("PUT /bkt/key", "y")); g.b.dials.Load() == dials; {
		time.Sleep(time.Millisecond)
	}
	g.elect(g.c, 2, echo("c"))
	c.expect(t, http.StatusOK, "c:y")
}

func TestADrainCutsOffAForwardedRequest(t *testing.T) {
	g, head := newGrid(t, setup{tcp: true}), newStuck()
	g.elect(g.a, 1, head)
	c := g.b.connect(t).send(plain("GET /bkt/key", ""))
	<-head.entered
	g.a.route.Set(Target{})
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	if err := g.a.server.Drain(expired); err == nil || len(head.left) != 1 {
		t.Error("the drain ended before the request")
	}
	g.elect(g.c, 2, echo("c"))
	c.expect(t, http.StatusOK, "c:")
}

func TestTheHealthCheckIsNeverHeld(t *testing.T) {
	g := newGrid(t, setup{})
	c := g.b.connect(t)
	c.send(plain("OPTIONS /", "")).expect(t, http.StatusServiceUnavailable, "no head")
	g.b.route.Set(Target{Node: "a", Term: 1})
	c.send(plain("OPTIONS /", "")).expect(t, http.StatusServiceUnavailable, unavailable)
	g.b.route.Set(Target{Node: "gone", Term: 2})
	c.send(plain("OPTIONS /", "")).expect(t, http.StatusServiceUnavailable, unavailable)
	g.elect(g.a, 3, echo("a"))
	c.send(plain("OPTIONS /", "")).expect(t, http.StatusOK, "a:")
}

// The budget has room for only a few connections, so the requests would stop if any path leaked its memory.
func TestConnectionsGiveTheirMemoryBack(t *testing.T) {
	g := newGrid(t, setup{limits: server.Config{MemoryBytes: 1 << 20}, Settings: Settings{Silence: 5 * time.Second}})
	c, body := g.b.connect(t), strings.Repeat("x", 100_000)
	for term := range uint64(40) {
		g.elect(g.a, term, echo("a"))
		c.send(plain("POST /bkt/key?select", body)).expect(t, http.StatusOK, body)
	}
}

func TestACrowdedHeadLosesStalledUploadsAndKeepsSteadyOnes(t *testing.T) {
	const share = 3 << 20
	g := newGrid(t, setup{limits: server.Config{MemoryBytes: 8 << 20, StallTimeout: never}, Settings: Settings{Silence: 5 * time.Second}})
	reserved := make(chan struct{}, 3)
	g.elect(g.a, 1, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := server.AccountOf(w).Reserve(share); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		reserved <- struct{}{}
		_, err := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, "read: ", err)
	}))
	const head = "PUT /bkt/key HTTP/1.1\r\nHost: s3\r\nTransfer-Encoding: chunked\r\n\r\n"
	steady, stalled := g.b.connect(t).send(head), g.b.connect(t).send(head)
	<-reserved
	<-reserved
	third := g.c.connect(t).send(plain("PUT /bkt/key", "x"))
	for len(reserved) == 0 {
		steady.send("1000\r\n" + strings.Repeat("x", 0x1000) + "\r\n")
		time.Sleep(20 * time.Millisecond)
	}
	third.expect(t, http.StatusOK, "read: <nil>")
	steady.send("0\r\n\r\n").expect(t, http.StatusOK, "read: <nil>")
	if answer, _ := io.ReadAll(stalled.in); len(answer) > 0 {
		t.Errorf("the stalled upload got %q", answer)
	}
}
