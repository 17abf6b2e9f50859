package grid

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

const (
	historyBucket = "history"
	// All clients contend for the shared keys, of which only the first are ever deleted.
	sharedKeys, deletedKeys = 6, 2
	// thinkTime lies between a client's requests, and leaves the daemons some of the processors.
	thinkTime = 40 * time.Millisecond
)

// bytes returns the body of a PUT, which starts with its value. Most are tiny or small, and some have several chunks.
func (v value) bytes() []byte {
	size := 8 + int(v%200)
	switch {
	case v%41 == 0:
		size += 5 << 20
	case v%7 == 0:
		size += 400 << 10
	case v%2 == 0:
		size += 30 << 10
	}
	body := harness.Noise(uint64(v), size)
	binary.BigEndian.PutUint64(body, uint64(v))
	return body
}

// clients are two writers and a reader on every node. They never repeat a request, and record each in the history.
type clients struct {
	history
	t      testing.TB
	origin time.Time
	direct map[*gridtest.Node]*s3.Client

	// strict makes every failure of a request one of the test, unless its node is among the excused.
	strict  atomic.Bool
	excused sync.Map

	values  atomic.Uint64
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func startClients(t testing.TB, g *gridtest.Grid) *clients {
	t.Helper()
	newBucket(t, g.Nodes[0], historyBucket)
	c := &clients{t: t, origin: time.Now(), direct: map[*gridtest.Node]*s3.Client{}}
	c.ctx, c.cancel = context.WithCancel(t.Context())
	for _, n := range g.Nodes {
		c.direct[n] = n.Client()
	}
	t.Cleanup(c.stop)
	for _, n := range g.Nodes {
		write, read := func(ctx context.Context) { c.write(ctx, n) }, func(ctx context.Context) { _ = c.read(ctx, n, sharedKey(rand.IntN(sharedKeys))) }
		for _, request := range []func(context.Context){write, write, read} {
			c.running.Go(func() {
				for ; c.ctx.Err() == nil; pause.For(c.ctx, thinkTime) {
					request(c.ctx)
				}
			})
		}
	}
	return c
}

func sharedKey(i int) string { return fmt.Sprint("shared/", i) }

func (c *clients) now() time.Duration { return time.Since(c.origin) }

func (c *clients) stop() {
	c.cancel()
	c.running.Wait()
}

// tolerate fails the test for any answer but 503. A request may also go unanswered, as when its node is killed.
func (c *clients) tolerate(failed call, err error) {
	_, excused := c.excused.Load(failed.node)
	unexcused := err != nil && c.strict.Load() && c.ctx.Err() == nil && (!excused || statusOf(err) != 0)
	if status := statusOf(err); unexcused || status != http.StatusServiceUnavailable && status >= http.StatusMultipleChoices {
		c.t.Errorf("at %s: %+v: %v", time.Now().Format(time.StampMilli), failed, err)
	}
}

// excuse says whether requests to a node may go unanswered, as these clients don't heed its health check.
func (c *clients) excuse(n *gridtest.Node, excused bool) {
	if excused {
		c.excused.Store(n.Name, true)
	} else {
		c.excused.Delete(n.Name)
	}
}

// write changes a shared key, or makes a key that nothing will overwrite, so that its loss can't go unnoticed.
func (c *clients) write(ctx context.Context, n *gridtest.Node) {
	shared := rand.IntN(sharedKeys)
	made := call{node: n.Name, key: sharedKey(shared), write: true, value: value(c.values.Add(1))}
	if rand.IntN(6) == 0 {
		made.key = fmt.Sprint("once/", made.value)
	} else if shared < deletedKeys && rand.IntN(3) == 0 {
		made.value = absent
	}
	var err error
	if made.began = c.now(); made.value == absent {
		_, err = c.direct[n].DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: new(historyBucket), Key: &made.key})
	} else {
		_, err = c.direct[n].PutObject(ctx, &s3.PutObjectInput{Bucket: new(historyBucket), Key: &made.key, Body: bytes.NewReader(made.value.bytes())})
	}
	made.ended, made.inDoubt = c.now(), err != nil
	c.tolerate(made, err)
	c.add(made)
}

// read records what a key holds, or returns why that is unknown.
func (c *clients) read(ctx context.Context, n *gridtest.Node, key string) error {
	made := call{node: n.Name, key: key, began: c.now()}
	object, err := c.direct[n].GetObject(ctx, &s3.GetObjectInput{Bucket: new(historyBucket), Key: &key})
	made.ended = c.now()
	if err == nil {
		defer object.Body.Close()
		body, err := io.ReadAll(object.Body)
		if len(body) >= 8 {
			made.value = value(binary.BigEndian.Uint64(body))
		}
		if want := made.value.bytes(); len(body) >= 8 && !bytes.HasPrefix(want, body) || err == nil && len(body) != len(want) {
			c.t.Errorf("%+v gave %d bytes that nobody has written", made, len(body))
		}
		if err != nil {
			c.tolerate(made, err)
			return err
		}
	} else if harness.ErrorCode(err) != "NoSuchKey" {
		c.tolerate(made, err)
		return err
	}
	c.add(made)
	return nil
}

// ambush sends a node a read of every shared key, and doesn't wait. A node that has been away finds them waiting when it wakes.
func (c *clients) ambush(n *gridtest.Node) {
	for i := range sharedKeys {
		c.running.Go(func() { _ = c.read(c.ctx, n, sharedKey(i)) })
	}
}

// awaitProgress waits until each of the nodes has served some reads and writes that begin from now on.
func (c *clients) awaitProgress(nodes ...*gridtest.Node) {
	c.t.Helper()
	const each = 5
	since := c.now()
	for _, n := range nodes {
		harness.Eventually(c.t, "reads and writes through "+n.Name, func() bool {
			served := map[bool]int{}
			for _, made := range c.all() {
				if made.node == n.Name && made.began > since && !made.inDoubt {
					served[made.write]++
				}
			}
			return served[true] >= each && served[false] >= each
		})
	}
}

// readEverything reads every key that was ever written, and requires that the listing agrees with those that were written once.
func (c *clients) readEverything(n *gridtest.Node) {
	c.t.Helper()
	var readers errgroup.Group
	readers.SetLimit(4)
	deadline := time.Now().Add(harness.Patience)
	for key := range maps.Keys(c.byKey()) {
		readers.Go(func() error {
			for ; ; time.Sleep(thinkTime) {
				if err := c.read(c.t.Context(), n, key); err == nil || time.Now().After(deadline) {
					return err
				}
			}
		})
	}
	harness.Must(c.t, readers.Wait())
	listed, err := through(n, historyBucket).Keys()
	harness.Must(c.t, err)
	for key, calls := range c.byKey() {
		if _, found := slices.BinarySearch(listed, key); !found && key == fmt.Sprint("once/", calls[len(calls)-1].value) {
			c.t.Fatalf("%s can be read, and is not listed", key)
		}
	}
}

// finish stops the clients, reads everything without each node in turn, and checks the history.
func (c *clients) finish(g *gridtest.Grid) {
	c.t.Helper()
	c.stop()
	withoutEachNode(g, c.readEverything)
	c.check(c.t)
}
