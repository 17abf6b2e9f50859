package buffer_test

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/basaltstore/basalt/disk/buffer"
)

func TestBuffersKeepTheirBytesAndStayInsideTheBudget(t *testing.T) {
	const budget = 8 << 20
	p, random := buffer.NewPool(budget), rand.New(rand.NewPCG(1, 2))
	defer p.Close()
	var held [16]*buffer.Buffer
	for step := range 1000 {
		i := random.IntN(len(held))
		if b := held[i]; b != nil {
			if bytes.Count(b.Bytes(), []byte{byte(i)}) != len(b.Bytes()) {
				t.Fatalf("step %d: a buffer has changed under its owner", step)
			}
			if step%50 == 0 {
				b.Quarantine()
			}
			b.Release()
		}
		if held[i] = p.TryGet(1 + random.IntN(3<<(10+step%11))); held[i] != nil {
			memory := held[i].Bytes()
			copy(memory, bytes.Repeat([]byte{byte(i)}, len(memory)))
			if s := p.Stats(); !buffer.IsAligned(memory, buffer.Alignment) || s.InUse+s.Idle > budget {
				t.Fatalf("step %d: a buffer is misaligned, or the pool holds %+v", step, s)
			}
		}
	}
	for _, b := range held {
		b.Release()
	}
	if s := p.Stats(); s.InUse != 0 {
		t.Errorf("%d bytes are still charged", s.InUse)
	}
}

func TestNobodyOvertakesACallerThatWaits(t *testing.T) {
	p := buffer.NewPool(1 << 20)
	defer p.Close()
	if _, err := p.Get(t.Context(), 2<<20); !errors.Is(err, buffer.ErrTooLarge) {
		t.Fatalf("a buffer over the budget: %v", err)
	}
	first := p.TryGet(512 << 10)
	ctx, cancel := context.WithCancel(t.Context())
	outcomes := make(chan error)
	for i, wait := range []context.Context{ctx, t.Context()} {
		go func() {
			b, err := p.Get(wait, 1<<20)
			b.Release()
			outcomes <- err
		}()
		for p.Stats().Waiting == i {
			runtime.Gosched()
		}
	}
	if p.TryGet(4096) != nil {
		t.Error("a small request went first")
	}
	cancel()
	if !errors.Is(<-outcomes, context.Canceled) {
		t.Error("a wait outlasted its context")
	}
	first.Release()
	if <-outcomes != nil {
		t.Error("the room that was freed didn't reach the next caller")
	}
}
