package files

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
)

// Upload is a large write by a mount on another node of the grid, which stores the bytes itself. Always defer Discard.
type Upload struct {
	*content.Intake
	// Digest is that of the file up to the write, for the node to go on with.
	Digest content.DigestState

	handle    *Handle
	offset    int64
	encrypted bool
}

// BeginUpload refuses what a write of that range would. It changes nothing.
func (h *Handle) BeginUpload(offset, length int64, o WriteOptions) (*Upload, error) {
	if err := h.lock(); err != nil {
		return nil, err
	}
	defer h.unlock()
	if err := h.prepare(o); err != nil {
		return nil, err
	}
	draft, err := h.beginChange(offset+length, o)
	if err != nil {
		return nil, err
	}
	how := h.node.file.storage
	return &Upload{h.session.content.NewIntake(how.Options), draft.DigestUpTo(context.Background(), offset), h, offset, how.encrypts()}, nil
}

// Write lays what has been taken in over the file. digest is the file's up to its end.
func (u *Upload) Write(digest content.DigestState, o WriteOptions) error {
	staged, err := u.Finish()
	if err != nil {
		return err
	}
	defer staged.Discard()
	h := u.handle
	if err := h.lock(); err != nil {
		return err
	}
	defer h.unlock()
	if err := h.prepare(o); err != nil {
		return err
	}
	f := h.node.file
	if f.storage.encrypts() != u.encrypted {
		return fault.New(fault.Conflict, "the file's encryption has changed during the write")
	}
	f.overwritten += max(0, min(staged.Size(), f.size()-u.offset))
	draft, err := h.beginChange(u.offset+staged.Size(), o)
	if err != nil {
		return err
	}
	return h.endChange(o, draft.Lay(context.Background(), u.offset, staged, u.Digest, digest))
}
