package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// step is something done through a node that isn't the head.
type step func(context.Context, *head, *directClient) error

// repeat does a step until no failover has got in its way.
func (t *transfers) repeat(do step) {
	t.onHead("a step succeeds", func(ctx context.Context, h *head) error {
		for _, f := range t.fronts {
			if f.process != h.process {
				return do(ctx, h, &directClient{transfers: t, front: f, random: t.random})
			}
		}
		return errNoHead
	})
}

// inQuietGrid runs steps without faults or other clients.
func inQuietGrid(t *testing.T, steps ...step) {
	t.Parallel()
	w := newWorld(t.Context(), 0, t.TempDir(), new(Events))
	err := w.run(0, func(w *world) {
		x := startTransfers(w, mib)
		w.finish("the clients have stopped", w.stopClients)
		for _, do := range steps {
			x.repeat(do)
		}
		x.checkNothingIsLent()
	})
	if err != nil {
		t.Error(err)
	}
}

func (c *directClient) expectPut(ctx context.Context, data []byte, status int) error {
	if w := c.do(httptest.NewRequestWithContext(ctx, http.MethodPut, "/large", bytes.NewReader(data))); w.Code != status {
		return fmt.Errorf("a PUT got %d, and not %d: %s", w.Code, status, w.Header().Get("Cause"))
	}
	return nil
}

// stalledClient calls meanwhile before it takes its first bytes.
type stalledClient struct {
	*httptest.ResponseRecorder
	meanwhile func()
}

func (c stalledClient) Write(p []byte) (int, error) {
	if c.Body.Len() == 0 {
		c.meanwhile()
	}
	return c.ResponseRecorder.Write(p)
}

func TestAStalledDownloadHoldsNoBufferOnTheHead(t *testing.T) {
	inQuietGrid(t, func(ctx context.Context, h *head, c *directClient) (err error) {
		data := c.bodies.sized(c.random, 6*mib)
		if err := c.expectPut(ctx, data, http.StatusOK); err != nil {
			return err
		}
		held, loans := h.engine.Buffers.Stats().InUse, 0
		client := stalledClient{httptest.NewRecorder(), func() { held, loans = h.engine.Buffers.Stats().InUse-held, h.process.node.Loans() }}
		defer func() {
			if recover() != nil {
				err = errors.New("the download was broken off")
			}
		}()
		c.front.node.ServeHTTP(client, httptest.NewRequestWithContext(ctx, http.MethodGet, "/large", nil))
		if client.Code != http.StatusOK {
			return fmt.Errorf("a GET got %d", client.Code)
		}
		if held > 0 || loans == 0 || !bytes.Equal(client.Body.Bytes(), data) {
			c.fail(fmt.Errorf("the head has held %d bytes and %d loans for a download of %d", held, loans, client.Body.Len()))
		}
		return nil
	})
}

func TestAnUploadThatFillsThePoolIsRefusedAndLeavesNothing(t *testing.T) {
	fill := func(ctx context.Context, h *head, c *directClient) error {
		stripes := h.engine.Stripes
		for h.engine.Chunks.Usable(chunks.Placement{}) > 8*mib {
			s, err := stripes.Reserve(stripe.MaxSize, stripe.Shape{Class: pool.StandardClass, Parity: parity})
			if err != nil {
				return err
			}
			defer stripes.Free(s, s.All())
		}
		before := c.front.direct.Counts().Uploaded
		if err := c.expectPut(ctx, c.bodies.sized(c.random, 16*mib), http.StatusInsufficientStorage); err != nil {
			return err
		}
		if c.front.direct.Counts().Uploaded == before {
			return errors.New("it was refused before any chunk was written")
		}
		return nil
	}
	inQuietGrid(t, fill, func(ctx context.Context, _ *head, c *directClient) error {
		return c.expectPut(ctx, c.bodies.sized(c.random, 9*mib), http.StatusOK)
	})
}

// writeLate holds back a node's shards on their way to a third node, until the head has stored them itself and then another object.
func writeLate(ctx context.Context, h *head, c *directClient) error {
	from, before := c.front.process.machine, c.front.direct.Counts()
	to := c.machines[slices.IndexFunc(c.machines, func(m *machine) bool { return m != from && m != h.process.machine })]
	// A shard of such a body fits into what the network holds back. The first leaves a connection for the second.
	if err := c.expectPut(ctx, c.bodies.sized(c.random, content.MinDirect), http.StatusOK); err != nil {
		return err
	} else if c.front.direct.Counts().Uploaded == before.Uploaded {
		return errors.New("the node still leaves a gate alone")
	}
	c.network.Partition(from.name, to.name)
	defer pause.For(ctx, silence)
	defer c.network.HealAll()
	err := c.expectPut(ctx, c.bodies.sized(c.random, content.MinDirect), http.StatusOK)
	for i := 0; i < 3 && err == nil; i++ {
		_, err = h.Objects.Put(ctx, call(fmt.Sprint("other", i)), new(objects.Write), body(c.bodies.sized(c.random, content.MinDirect)))
	}
	return err
}

func TestLentSpaceThatIsReusedEarlyIsCaught(t *testing.T) {
	t.Parallel()
	run := func(planted bool, rounds int) error {
		w := newWorld(t.Context(), 0, t.TempDir(), new(Events))
		w.defects.NoRecall = planted
		return w.run(0, func(w *world) {
			x := startTransfers(w, mib)
			for w.finish("the clients have stopped", w.stopClients); rounds > 0 && w.ctx.Err() == nil; rounds-- {
				x.repeat(writeLate)
				w.checkPool()
			}
		})
	}
	if err := run(true, maxRounds); !errors.Is(err, errDamage) {
		t.Errorf("a head that frees a loan's space without telling the gates is not caught: %v", err)
	}
	if err := run(false, 1); err != nil {
		t.Error(err)
	}
}
