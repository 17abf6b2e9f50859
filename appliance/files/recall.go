package files

import (
	"context"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
)

// Wait lets a request stop waiting for a cloud pool. It returns nil once done is closed,
// or earlier the error with which the request is to fail. A nil Wait never gives up.
type Wait func(done <-chan struct{}) error

func (w Wait) until(done <-chan struct{}) error {
	if w == nil {
		<-done
		return nil
	}
	return w(done)
}

// fetch is a file's bytes on their way from a cloud pool to the drives. It belongs to the
// file and not to a request, so a write that is interrupted and tried again doesn't start over.
type fetch struct {
	encrypted bool
	cancel    context.CancelFunc

	done   chan struct{} // closed once the rest is set
	staged *content.Staged
	err    error
}

func (s *Service) startFetch(remote *cloud.Copy, how storage) *fetch {
	ctx, cancel := context.WithCancel(context.Background())
	job := &fetch{encrypted: how.encrypts(), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(job.done)
		job.staged, job.err = remote.Fetch(ctx, s.content, how.Options)
	}()
	return job
}

// stopFetch ends the fetch, if there is one, and frees what it has brought.
func (b *bytes) stopFetch() {
	if job := b.fetch; job != nil {
		job.cancel()
		<-job.done
		job.staged.Discard()
		b.fetch = nil
	}
}

// recall brings bytes that are only in a cloud pool to the drives. The caller holds the node's
// lock. That is let go meanwhile, so that the file can be examined, read and closed.
func (h *Handle) recall(wait Wait) error {
	n, f := h.node, h.node.file
	for f.remote != nil {
		if f.fetch == nil {
			if err := h.session.renewStorage(n); err != nil {
				return err
			}
			f.fetch = h.session.startFetch(f.remote, f.storage)
		}
		job := f.fetch
		n.mu.Unlock()
		err := wait.until(job.done)
		n.mu.Lock()
		switch {
		case err != nil:
			return err
		case h.closed:
			return errStale()
		case f.remote == nil: // another writer has taken the bytes, or emptied the file
		case job.err != nil:
			if f.fetch == job {
				f.stopFetch()
			}
			return job.err
		default:
			base := job.staged.Pin()
			f.release()
			f.bytes, f.encrypted = bytes{draft: h.session.content.NewDraft(base, f.storage.Options)}, job.encrypted
		}
	}
	return nil
}

// readRemote reads from a cloud pool until wait gives up.
func readRemote(remote *cloud.Copy, dst []byte, offset int64, wait Wait) (int, error) {
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	go func() { cancel(wait.until(ctx.Done())) }()
	n, err := remote.ReadAt(ctx, dst, offset)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return n, err
}
