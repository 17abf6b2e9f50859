package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
)

// The buckets.
const (
	plainBucket     = "mounted-plain"
	versionedBucket = "mounted-versioned"
	encryptedBucket = "mounted-encrypted"
)

func buckets() []string { return []string{plainBucket, versionedBucket, encryptedBucket} }

// replacedObjects has, for an object in each bucket, the oldest revision that may still be served.
type replacedObjects [3]atomic.Uint64

func replacedPath(i int) string { return buckets()[i] + "/replaced" }

func object(name string) objects.Call {
	bucket, key, _ := strings.Cut(name, "/")
	return objects.Call{Actor: coretest.Root{}, Action: policy.GetObject, Bucket: bucket, Key: key}
}

func put(ctx context.Context, s3 *objects.Service, name string, data []byte) (objects.Object, error) {
	return s3.Put(ctx, object(name), new(objects.Write), objects.Body{Reader: bytes.NewReader(data), Size: int64(len(data))})
}

func get(ctx context.Context, s3 *objects.Service, name string) ([]byte, error) {
	o, err := s3.Open(object(name), nil)
	if err != nil {
		return nil, err
	}
	defer o.Close()
	var data bytes.Buffer
	err = o.Send(ctx, &data, 0, o.Version.Size)
	return data.Bytes(), err
}

func (f *Fleet) furnish(ctx context.Context, s3 *objects.Service) error {
	for name, template := range map[string]record.Bucket{
		plainBucket: {}, versionedBucket: {Versioning: record.VersioningEnabled}, encryptedBucket: {Encrypted: true},
	} {
		_, err := s3.Lookup(name)
		if errors.Is(err, fault.NoSuchBucket) {
			_, err = s3.CreateBucket(object(name), template)
		}
		if err != nil {
			return err
		}
	}
	for _, c := range f.counters {
		if _, err := put(ctx, s3, c.path, make([]byte, 2*slotBytes)); err != nil {
			return err
		}
	}
	_, err := put(ctx, s3, journalPath, nil)
	return err
}

// useS3 is the S3 client.
func (f *Fleet) useS3() {
	random := f.random(0)
	for number := uint64(1); f.working.Err() == nil; number++ {
		squeezes := f.squeezes.Load()
		var err error
		if random.IntN(3) == 0 {
			err = f.replace(random, number)
		} else if d := pick(random, f.machines...).author.current.Load(); d != nil {
			err = f.readDocument(d)
		}
		switch {
		case err == nil:
			f.s3Steps.Add(1)
		case errors.Is(err, ErrNoHead), errors.Is(err, fault.Full) && (squeezes%2 == 1 || squeezes != f.squeezes.Load()):
		default:
			f.Fail(fmt.Errorf("S3: %w", err))
		}
		pause.For(f.working, rand.N(20*time.Millisecond))
	}
}

// replace puts or deletes an object. After the answer no kernel may have an entry for the old one.
func (f *Fleet) replace(random *rand.Rand, number uint64) error {
	i := random.IntN(len(f.replaced))
	name := replacedPath(i)
	var dir, stored files.Inode
	err := f.S3(func(ctx context.Context, s3 *objects.Service) error {
		b, err := s3.Lookup(path.Dir(name))
		if err != nil {
			return err
		}
		if dir = b.ID; random.IntN(5) == 0 {
			_, err := s3.Delete(object(name), objects.Condition{}, false)
			return err
		}
		o, err := put(ctx, s3, name, revision(number))
		if err == nil {
			stored = o.Version.Inode
		}
		return err
	})
	if err != nil {
		return err
	}
	f.replaced[i].Store(number)
	for _, m := range f.machines {
		if b := m.boot.Load(); b != nil {
			if id, found := b.cached(dir, path.Base(name)); found && id != stored && !b.dead() {
				return fmt.Errorf("%w: the kernel of %s has inode %d for %s, after S3 has answered with %d", errOutdated, m.name, id, name, stored)
			}
		}
	}
	return nil
}

// readDocument must find a whole revision, and none older than the last that was finished.
func (f *Fleet) readDocument(d *document) error {
	last := d.last.Load()
	var data []byte
	err := f.S3(func(ctx context.Context, s3 *objects.Service) (err error) {
		data, err = get(ctx, s3, d.path)
		return err
	})
	absent, number := errors.Is(err, fault.NoSuchKey), revisionIn(data)
	switch {
	case err != nil && !absent:
		return err
	case !absent && number == 0 && !d.era.overOnceHeard(f.Context):
		return fmt.Errorf("%w: %s has %d bytes", errHalfFile, d.path, len(data))
	case last != nil && number < last.number && !d.excused(f.Context, last):
		return fmt.Errorf("%w: %s has revision %d, after %d was finished", errOutdated, d.path, number, last.number)
	}
	return nil
}
