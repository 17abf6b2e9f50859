package objects_test

import (
	"bytes"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
)

// bucket is a bucket in a core of its own, which is checked when the test ends.
type bucket struct {
	*objects.Service
	t    *testing.T
	core *assembly.Parts
}

func newBucket(t *testing.T, template record.Bucket) *bucket {
	t.Helper()
	core := coretest.New(t)
	b := &bucket{core.Objects, t, core}
	_, err := b.CreateBucket(call(""), template)
	b.must(err)
	return b
}

func call(key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Action: policy.GetObject, Bucket: "bucket", Key: key}
}

func versionCall(key string, id record.VersionID) objects.Call {
	c := call(key)
	c.Version = id
	return c
}

func body(data []byte) objects.Body {
	return objects.Body{Reader: bytes.NewReader(data), Size: int64(len(data))}
}

func (b *bucket) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *bucket) fails(err error, want fault.Code) {
	b.t.Helper()
	if err == nil || fault.CodeOf(err) != want {
		b.t.Fatalf("got %v (code %d), want code %d", err, fault.CodeOf(err), want)
	}
}

func (b *bucket) put(key, data string) *record.Version {
	b.t.Helper()
	o, err := b.Put(b.t.Context(), call(key), new(objects.Write), body([]byte(data)))
	b.must(err)
	return o.Version
}

func (b *bucket) read(c objects.Call) string {
	b.t.Helper()
	o, err := b.Open(c, nil)
	b.must(err)
	defer o.Close()
	var data bytes.Buffer
	b.must(o.Send(b.t.Context(), &data, 0, o.Version.Size))
	return data.String()
}

func (b *bucket) usage() catalog.Usage {
	b.t.Helper()
	all, err := b.Usage(coretest.Root{})
	b.must(err)
	return all[0].Usage
}

func (b *bucket) setVersioning(state record.Versioning) {
	b.t.Helper()
	b.must(b.Configure(call(""), func(b *catalog.Bucket) error {
		b.Versioning = state
		return nil
	}))
}
