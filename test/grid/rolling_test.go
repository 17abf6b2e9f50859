package grid

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// slowBytes is more than the sockets' buffers hold.
const slowBytes = 6 << 20

// slowUpload stores an object bit by bit, and calls midway when half of it has been sent.
func slowUpload(ctx context.Context, client *s3.Client, key string, body []byte, midway func()) error {
	reader, writer := io.Pipe()
	defer reader.Close()
	go func() {
		for i := 0; i < len(body); i += 64 << 10 {
			if _, err := writer.Write(body[i:min(len(body), i+64<<10)]); err != nil {
				return
			} else if i == len(body)/2 {
				midway()
			}
			time.Sleep(20 * time.Millisecond)
		}
		writer.Close()
	}()
	_, err := client.PutObject(ctx, &s3.PutObjectInput{Bucket: new(historyBucket), Key: &key, Body: io.NopCloser(reader), ContentLength: new(int64(len(body)))},
		s3.WithAPIOptions(v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware),
		func(o *s3.Options) { o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired })
	return err
}

func slowDownload(ctx context.Context, client *s3.Client, key string, want []byte) error {
	object, err := client.GetObject(ctx, &s3.GetObjectInput{Bucket: new(historyBucket), Key: &key})
	if err != nil {
		return err
	}
	defer object.Body.Close()
	var got bytes.Buffer
	for ; err == nil; time.Sleep(20 * time.Millisecond) {
		_, err = io.CopyN(&got, object.Body, 64<<10)
	}
	if !bytes.Equal(got.Bytes(), want) {
		return fmt.Errorf("%s has %d bytes that are not the %d expected: %w", key, got.Len(), len(want), err)
	}
	return nil
}

// transfer stores an object and reads it back, and repeats neither request.
type transfer func(ctx context.Context, client *s3.Client, key string) error

func slowly(ctx context.Context, client *s3.Client, key string) error {
	body := harness.Noise(1, slowBytes)
	return cmp.Or(slowUpload(ctx, client, key, body, func() {}), slowDownload(ctx, client, key, body))
}

func inBulk(_ context.Context, client *s3.Client, key string) error {
	bucket, body := harness.Bucket{Client: client, Name: historyBucket}, harness.Noise(2, 16<<20)
	if err := bucket.Put(key, body); err != nil {
		return err
	}
	got, err := bucket.Get(key)
	if err == nil && !bytes.Equal(got, body) {
		err = fmt.Errorf("%s has %d bytes that nobody has written", key, len(got))
	}
	return err
}

// keepTransferring has transfers through a node overlap, so that there is no moment without one, until the result is called.
func keepTransferring(t testing.TB, n *gridtest.Node, transfers ...transfer) (finish func()) {
	var running sync.WaitGroup
	var enough atomic.Bool
	client := n.Client()
	for i, do := range transfers {
		running.Go(func() {
			pause.For(t.Context(), time.Duration(i)*300*time.Millisecond)
			for again := true; again; again = !enough.Load() {
				if err := do(context.WithoutCancel(t.Context()), client, fmt.Sprint("long/", n.Name, "/", i)); err != nil {
					t.Errorf("a long transfer through %s: %v", n.Name, err)
					return
				}
			}
		})
	}
	finish = func() {
		enough.Store(true)
		running.Wait()
	}
	t.Cleanup(finish)
	return finish
}

func handOver(t testing.TB, from, to *gridtest.Node) {
	t.Helper()
	var moved api.MovedHead
	harness.Must(t, json.Unmarshal([]byte(from.Run("grid", "move-head", to.Name, "--json")), &moved))
	if head := from.Status().Grid.Head; moved.Head != to.Name || head != to.Name {
		t.Fatalf("the head was to be %s, and is %s: %+v", to.Name, head, moved)
	}
}

// restart stops a node while it has half of an upload, and starts it again. Only requests that the node gets after the signal may fail.
func (c *clients) restart(g *gridtest.Grid, n *gridtest.Node) {
	t, body := c.t, harness.Noise(7, slowBytes)
	t.Helper()
	halfSent, stopping, stored := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		stored <- slowUpload(t.Context(), n.Client(), "last/"+n.Name, body, func() { close(halfSent); <-stopping })
	}()
	select {
	case <-halfSent:
	case err := <-stored:
		t.Fatalf("the upload to %s has ended early: %v", n.Name, err)
	}
	c.excuse(n, true)
	n.Signal(syscall.SIGTERM)
	harness.Eventually(t, n.Name+" to fail its health check", func() bool { return !harness.Serves(n.URL) })
	close(stopping)
	if err := <-stored; err != nil {
		t.Errorf("the upload that %s had when it was told to stop: %v", n.Name, err)
	}
	if status := n.Wait(); status != 0 {
		t.Fatalf("%s ended with status %d", n.Name, status)
	}
	c.awaitProgress(g.Others(n)...)
	n.Launch()
	harness.Contains(t, n.Run("status", "--wait"), "any one node")
	c.awaitProgress(n)
	c.excuse(n, false)
	expectObject(t, through(n, historyBucket), "last/"+n.Name, body)
}

func TestARollingRestartFailsNoRequest(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, DriveMiB: 1024}})
	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	c.strict.Store(true)

	first := g.Head()
	second, third := g.Others(first)[0], g.Others(first)[1]
	third.Try("grid", "move-head", "n9").Expect(t, 1, "no such node")
	finishOwn, finishForwarded := keepTransferring(t, first, slowly, inBulk), keepTransferring(t, third, slowly, slowly)
	handOver(t, third, second)
	finishOwn()
	c.restart(g, first)
	c.restart(g, second) // the head, with nothing but the signal
	finishForwarded()
	if log := second.Log(); !strings.Contains(log, "handing over") || strings.Contains(log, "cut off") {
		t.Errorf("the head didn't hand over in good order:\n%s", log)
	}
	c.stop()
	c.readEverything(third)
	c.check(t)
}

func TestAHeadWaitsForAStalledClientOnlySoLong(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady + "handover = '3s'\n"}})
	head := g.Head()
	other := g.Others(head)[0]
	bucket := harness.NewBucket(t, other.Client(gridtest.Patient), "bucket")
	harness.Must(t, bucket.Put("large", harness.Noise(1, 32<<20)))
	download, err := head.Client().GetObject(t.Context(), &s3.GetObjectInput{Bucket: &bucket.Name, Key: new("large")})
	harness.Must(t, err)
	defer download.Body.Close()

	harness.Eventually(t, "the download to be why the head stays", func() bool {
		refusal := other.Try("grid", "move-head", other.Name)
		refusal.Expect(t, 1, head.Name+" stays the head")
		return strings.Contains(refusal.Stderr, "still under way through "+head.Name)
	})
	harness.Must(t, harness.Bucket{Client: other.Client(), Name: bucket.Name}.Put("small", []byte("small")))
	head.Signal(syscall.SIGTERM)
	if status := head.Wait(); status != 0 {
		t.Fatalf("the head ended with status %d", status)
	}
	harness.Contains(t, head.Log(), "cut off the requests")
	harness.Must(t, bucket.Put("small", []byte("small")))
}

// handoverLimit is the longest that a planned change of the head may stop the writes.
const handoverLimit = 2 * time.Second

func BenchmarkPauseOfARollingRestart(b *testing.B) {
	g := gridtest.Start(b, gridtest.Options{Node: harness.Options{DriveMiB: 2048}})
	c := startClients(b, g)
	c.awaitProgress(g.Nodes...)
	c.strict.Store(true)
	for _, step := range []struct {
		name string
		do   func(head, other *gridtest.Node) (serving []*gridtest.Node)
	}{
		{"move-head", func(head, other *gridtest.Node) []*gridtest.Node { handOver(b, head, other); return g.Nodes }},
		{"move-head/long transfers", func(head, other *gridtest.Node) []*gridtest.Node {
			defer keepTransferring(b, other, slowly, slowly, inBulk, inBulk)()
			defer keepTransferring(b, head, slowly, inBulk)()
			time.Sleep(2 * time.Second)
			handOver(b, head, other)
			return g.Nodes
		}},
		{"restart/head", func(head, _ *gridtest.Node) []*gridtest.Node { c.restart(g, head); return g.Others(head) }},
		{"restart/other", func(_, other *gridtest.Node) []*gridtest.Node { c.restart(g, other); return g.Others(other) }},
	} {
		b.Run(step.name, func(b *testing.B) {
			var longest time.Duration
			for b.Loop() {
				g.AwaitWhole()
				head, since := g.Head(), c.now()
				serving := step.do(head, g.Others(head)[0])
				c.awaitProgress(g.Nodes...)
				longest = max(longest, c.longestPause(since, serving))
			}
			b.ReportMetric(0, "ns/op")
			if b.ReportMetric(longest.Seconds(), "s-pause"); longest > handoverLimit {
				b.Errorf("writes paused for %v", longest)
			}
		})
	}
	c.stop()
	c.check(b)
}
