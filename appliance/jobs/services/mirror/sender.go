package mirror

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/endpoint/bucket"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// Message returns the message that a rule queues for an event, or nil. It names
// a version rather than holding it, and marks that version as pending.
func (r *Rule) Message(e *catalog.Event) []byte {
	switch e.Cause {
	case catalog.CausePut, catalog.CausePost, catalog.CauseCopy, catalog.CauseCompleteUpload:
		if e.Version.Encryption.Cipher == record.CustomerKey { // it is older than the rule, and has been renamed
			return nil
		}
		e.Version.Replication = record.MirrorPending
	case catalog.CauseDeleteMarker:
		if !r.CopiesMarkers() {
			return nil
		}
	default:
		return nil
	}
	m := wire.AppendUint(wire.AppendBool(nil, e.Version.DeleteMarker), uint64(e.Version.Written))
	return wire.AppendBytes(wire.AppendBool(m, e.Version.Null), r.Destination.StorageClass)
}

type sender struct {
	*bucket.Bucket
	objects *objects.Service
}

// NewSender returns a sender that copies from source to the bucket that urn names.
func NewSender(server endpoint.Server, urn endpoint.URN, source *objects.Service) (outbox.Sender, error) {
	target, err := bucket.Open(server, urn.Resource(), true)
	return &sender{target, source}, err
}

func (s *sender) Send(ctx context.Context, messages []outbox.Message, failures []error) {
	outbox.Each(messages, failures, func(m outbox.Message) error {
		name, key, _ := strings.Cut(m.Subject, "/")
		r := wire.NewReader(m.Body)
		version := record.Summary{DeleteMarker: r.Bool(), Written: record.Time(r.Uint()), Null: r.Bool()}
		class := r.Text()
		switch {
		case r.End() != nil:
			return outbox.Refusal{Err: r.End()}
		case version.DeleteMarker:
			return s.mark(ctx, key)
		}
		return s.copy(ctx, objects.Exact{Bucket: name, Key: key, Version: version.ID(), Written: version.Written}, class)
	})
}

// mark puts a delete marker on a key, unless that would delete the only copy there.
func (s *sender) mark(ctx context.Context, key string) error {
	versioned, err := s.Versioned(ctx)
	if versioned {
		err = s.Delete(ctx, key)
	}
	if bucket.RefusesKey(err) { // keys that may only put must not hold up the objects
		return outbox.Refusal{Err: err}
	}
	return err
}

func (s *sender) copy(ctx context.Context, which objects.Exact, class string) error {
	source, err := s.objects.OpenExact(which)
	if errors.Is(err, fault.NoSuchVersion) { // whatever replaced it has a message of its own
		return nil
	}
	if err == nil {
		defer source.Close()
		v := source.Version
		err = s.Put(ctx, &bucket.Object{
			Key: which.Key, Bytes: source.ReaderAt(ctx), Size: v.Size, Headers: v.Headers, Metadata: v.Metadata, Tags: v.Tags,
			Class: class, Encrypted: v.Encryption.Cipher == record.MasterKey,
		})
	}
	switch code := fault.CodeOf(err); {
	case err == nil:
		return s.setState(which, record.MirrorCompleted)
	case chunks.Unreachable(err): // nothing is wrong with the object
	case bucket.RefusesKey(err), code == fault.Damaged, code == fault.Archived, code == fault.KeyUnavailable, code == fault.Unavailable:
		return outbox.Refusal{Err: errors.Join(err, s.setState(which, record.MirrorFailed))}
	case bucket.Status(err) == http.StatusInternalServerError:
		return outbox.Ambiguous{Err: err}
	}
	return err
}

func (s *sender) setState(which objects.Exact, state record.Replication) error {
	err := s.objects.ChangeExact(which, func(e *catalog.Edit, p *catalog.Place, v *record.Version) error {
		changed := v.Clone()
		changed.Replication = state
		e.Tx.Freeing() // or a full pool would send the object again and again
		return e.Amend(p, v, changed, catalog.Amendment{})
	})
	if errors.Is(err, fault.NoSuchVersion) {
		return nil
	}
	return err
}
