package content

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding"
	"hash"
)

// DigestState is an MD5 in the middle of its work, so that another machine can go on with it. It is empty if there is none.
type DigestState []byte

// StateOf returns the state of an MD5, which may be nil.
func StateOf(h hash.Hash) DigestState {
	if marshaler, ok := h.(encoding.BinaryMarshaler); ok {
		state, _ := marshaler.MarshalBinary() // without it the digest is merely unknown
		return state
	}
	return nil
}

// Resume returns the MD5, or nil.
func (s DigestState) Resume() hash.Hash {
	h := md5.New()
	if unmarshaler, ok := h.(encoding.BinaryUnmarshaler); !ok || unmarshaler.UnmarshalBinary(s) != nil {
		return nil
	}
	return h
}

// DigestUpTo returns the MD5 of the draft's first bytes, if exactly those have been written, and in order.
func (d *Draft) DigestUpTo(ctx context.Context, offset int64) DigestState {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.open != nil && d.digest.hash != nil && d.retireDownTo(ctx, maxSealed-1) == nil {
		d.seal(ctx, true)
	}
	return d.digest.stateAt(offset)
}

func (g *digest) stateAt(offset int64) DigestState {
	if g.hash == nil || g.fed != offset {
		return nil
	}
	await(g.busy)
	return StateOf(g.hash)
}

// Lay is CloneRange for bytes that another machine has stored. It has hashed them on from
// what DigestUpTo gave, and the draft takes its result unless it has changed since.
func (d *Draft) Lay(ctx context.Context, offset int64, staged *Staged, before, after DigestState) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.cloneRange(ctx, offset, Piece{Source: (*Pinned)(staged), Length: staged.Size()}); err != nil {
		return err
	}
	if len(before) > 0 && bytes.Equal(d.digest.stateAt(offset), before) {
		d.digest = digest{hash: after.Resume(), fed: offset + staged.Size()}
	}
	return nil
}
