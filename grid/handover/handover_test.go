package handover

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

// fixture is a door in front of a head that echoes a PUT, and answers a GET of /N with N bytes.
type fixture struct {
	*Door
	conductor *Conductor
	term      atomic.Uint64
	changed   chan struct{}
	served    sync.Map // the term in which each path was last served
	inside    atomic.Int64
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func newFixture(t *testing.T, dir string) *fixture {
	f := &fixture{changed: make(chan struct{})}
	f.term.Store(1)
	f.Door = NewDoor(DoorConfig{Next: http.HandlerFunc(f.head), Dir: dir, Patience: time.Minute,
		Term: func() (uint64, <-chan struct{}) { return f.term.Load(), f.changed }})
	f.conductor = &Conductor{Term: 1, Nodes: func() []string { return []string{"n1"} },
		Tell: func(_ context.Context, _ string, order Order) (Load, error) { return f.Obey(order), nil }}
	t.Cleanup(func() {
		f.conductor.Resume(context.Background())
		if synctest.Wait(); f.spooled.Load() != 0 || f.Obey(Order{}) != (Load{}) {
			t.Errorf("%d bytes are still spooled, and under way are %+v", f.spooled.Load(), f.Obey(Order{}))
		}
	})
	return f
}

func (f *fixture) head(w http.ResponseWriter, r *http.Request) {
	f.inside.Add(1)
	defer f.inside.Add(-1)
	f.served.Store(r.URL.Path, f.term.Load())
	body, err := io.ReadAll(r.Body)
	if size, bad := strconv.Atoi(r.URL.Path[1:]); bad == nil {
		body = noise(size)
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	length := []string{strconv.Itoa(len(body))}
	w.Header()["Content-Length"] = length
	if _, err := w.Write(body); err != nil {
		panic(http.ErrAbortHandler)
	}
	length[0] = "" // as the real handler uses its memory again
}

func (f *fixture) endTerm() {
	f.term.Store(2)
	close(f.changed)
}

// client takes an answer only once it is let.
type client struct {
	*httptest.ResponseRecorder
	let  chan struct{}
	done chan struct{}
}

func (c *client) Write(b []byte) (int, error) {
	<-c.let
	return c.ResponseRecorder.Write(b)
}

func (f *fixture) start(method, path string, body io.Reader) *client {
	c := &client{httptest.NewRecorder(), make(chan struct{}), make(chan struct{})}
	go func() {
		defer close(c.done)
		f.ServeHTTP(c, httptest.NewRequest(method, path, body))
	}()
	synctest.Wait()
	return c
}

func (c *client) expect(t *testing.T, want []byte) {
	t.Helper()
	close(c.let)
	<-c.done
	if got := c.Result(); got.StatusCode != http.StatusOK || got.ContentLength != int64(len(want)) || !bytes.Equal(c.Body.Bytes(), want) {
		t.Errorf("status %d, with %d bytes of the %d declared that are not the %d expected", got.StatusCode, c.Body.Len(), got.ContentLength, len(want))
	}
}

func TestSlowClientsThatComeDuringAHandoverDoNotDelayIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, body := newFixture(t, t.TempDir()), noise(5*pieceBytes+1)
		earlier, quiet := f.start("GET", "/100", nil), make(chan error, 1)
		go func() { quiet <- f.conductor.Quiet(t.Context()) }()
		time.Sleep(time.Second)
		rest, sender := io.Pipe()
		upload := f.start("PUT", "/upload", io.MultiReader(bytes.NewReader(body[:3*pieceBytes+7]), rest))
		download := f.start("GET", "/300000", nil)
		f.start("PUT", "/small", strings.NewReader("small")).expect(t, []byte("small"))
		if time.Sleep(time.Second); len(quiet) > 0 {
			t.Fatal("the head may go while an earlier request is under way")
		}

		earlier.expect(t, noise(100))
		if err := <-quiet; err != nil || f.inside.Load() != 0 {
			t.Fatalf("%d requests are at the head: %v", f.inside.Load(), err)
		}
		held := f.start("GET", "/5", nil)
		f.endTerm()
		_, _ = sender.Write(body[3*pieceBytes+7:])
		sender.Close()
		upload.expect(t, body)
		download.expect(t, noise(300000))
		held.expect(t, noise(5))
		for path, want := range map[string]uint64{"/upload": 2, "/5": 2, "/300000": 1, "/small": 1} {
			if term, _ := f.served.Load(path); term != want {
				t.Errorf("%s was served in term %v, not %d", path, term, want)
			}
		}
	})
}

func TestSmallRequestsPassWhileLargeOnesAreHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, body := newFixture(t, t.TempDir()), noise(bulkBytes+1)
		f.conductor.order(t.Context(), HoldingBulk)
		upload, download := f.start("PUT", "/upload", bytes.NewReader(body)), f.start("GET", "/"+strconv.Itoa(len(body)), nil)
		f.start("GET", "/100000", nil).expect(t, noise(100000))
		if load := f.Obey(Order{}); load != (Load{}) {
			t.Errorf("under way are %+v", load)
		}
		f.endTerm()
		upload.expect(t, body)
		download.expect(t, body)
	})
}

func TestRequestsAreServedWhereNothingCanBeSpooled(t *testing.T) {
	for name, dir := range map[string]string{"no room": t.TempDir() + "/missing", "no file": "/dev/null"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f, body := newFixture(t, dir), noise(3*pieceBytes)
				f.conductor.order(t.Context(), Spooling)
				upload, download := f.start("PUT", "/upload", bytes.NewReader(body)), f.start("GET", "/300000", nil)
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
				defer cancel()
				if err := f.conductor.Quiet(ctx); err == nil || !strings.Contains(err.Error(), "n1") {
					t.Errorf("with two slow requests at the head: %v", err)
				}
				upload.expect(t, body)
				download.expect(t, noise(300000))
			})
		})
	}
}

func TestASpooledBodyFailsAsItsClientDid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, t.TempDir())
		f.conductor.order(t.Context(), Spooling)
		c := f.start("PUT", "/upload", io.MultiReader(bytes.NewReader(noise(100000)), iotest.ErrReader(errors.New("cut short"))))
		close(c.let)
		if <-c.done; c.Code != http.StatusBadRequest || !strings.Contains(c.Body.String(), "cut short") {
			t.Errorf("status %d: %.40q", c.Code, c.Body)
		}
	})
}

func TestADoorOpensWhenOrdersStopAndIgnoresLateOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, t.TempDir())
		f.conductor.order(t.Context(), HoldingAll)
		f.start("GET", "/5", nil).expect(t, noise(5))
		f.Obey(Order{Term: 1, Number: 1, Stage: HoldingAll})
		if f.phase.Load() != nil {
			t.Error("an old order has shut the door again")
		}
	})
}

func TestAClosedDoorFailsOnlyHealthChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, t.TempDir())
		f.Close()
		check, read := f.start("OPTIONS", "/", nil), f.start("GET", "/5", nil)
		close(check.let)
		read.expect(t, noise(5))
		if <-check.done; check.Code != http.StatusServiceUnavailable || read.Header().Get("Connection") != "close" {
			t.Errorf("the health check got %d, and the read %v", check.Code, read.Header())
		}
	})
}
