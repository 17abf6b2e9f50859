package content

import (
	"context"
	"fmt"
	"io"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// MinDirect is the length from which it pays to have the node that has the client move a body to or from the drives.
const MinDirect = 256 << 10

// Intake is Ingest for a stream whose chunks an [Agent] on another node writes. They are added in the stream's order.
// Only one goroutine may use it. Always defer Discard.
type Intake struct {
	builder builder
	options Options
	size    int64
}

// NewIntake begins an empty content.
func (s *Store) NewIntake(options Options) *Intake {
	return &Intake{builder: builder{store: s}, options: options}
}

// Recipe says how the next runs are to be encoded.
func (in *Intake) Recipe() (Recipe, error) { return in.builder.store.recipe(in.options.Sealing) }

// Reserve finds the space for a chunk. The caller must pass it to Add, or cancel it.
func (in *Intake) Reserve(outline chunks.Outline) (*chunks.Reservation, error) {
	if outline.Plain <= 0 || outline.Plain > maxChunkSize || len(outline.Lengths) != frame.Count(outline.Plain) {
		return nil, fmt.Errorf("a run of %d bytes can't have %d frames", outline.Plain, len(outline.Lengths))
	}
	r, err := in.builder.store.chunks.Reserve(outline, in.options.Placement)
	if in.options.OrDefault && chunks.Unplaced(err) {
		return in.builder.store.chunks.Reserve(outline, chunks.Placement{})
	}
	return r, err
}

// Add appends a chunk of so many plain bytes, and takes it over, also if it fails.
func (in *Intake) Add(pending *chunks.Pending, plain int) error {
	e := extent{offset: in.size, length: int64(plain), runSize: plain, chunk: pending.ID()}
	in.builder.store.pins.create(uint64(e.chunk), pin{pending: pending})
	in.size += e.length
	return in.builder.add(e)
}

// Relay appends plain bytes, which this machine stores itself.
func (in *Intake) Relay(ctx context.Context, r io.Reader, length int64) error {
	staged, err := in.builder.store.Ingest(ctx, r, length, in.options)
	if err != nil {
		return err
	}
	defer staged.Discard()
	if err := (Piece{Source: (*Pinned)(staged), Length: length}).walkAt(ctx, in.size, in.builder.share); err != nil {
		return err
	}
	in.size += length
	return nil
}

// Size returns how many bytes have been appended.
func (in *Intake) Size() int64 { return in.size }

// Finish returns the content.
func (in *Intake) Finish() (*Staged, error) {
	pinned, err := in.builder.finish(in.size)
	return (*Staged)(pinned), err
}

// Discard gives up whatever Finish hasn't handed over.
func (in *Intake) Discard() { in.builder.discard() }
