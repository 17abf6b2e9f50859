// Package grid tests grids of the real binary, whose nodes are killed, frozen and cut off.
package grid

import (
	"bytes"
	"errors"
	"flag"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestMain(m *testing.M) {
	// The tests mostly wait for timeouts, so more of them fit than there are processors. The command line can override this.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	gridtest.Main(m)
}

// through returns a bucket as seen by a client of one node, which repeats what gets 503.
func through(n *gridtest.Node, bucket string, changes ...func(*s3.Options)) harness.Bucket {
	return harness.Bucket{Client: n.Client(append(changes, gridtest.Patient)...), Name: bucket}
}

// newBucket creates a bucket. An attempt that got 503 may have done so already.
func newBucket(t testing.TB, n *gridtest.Node, name string) harness.Bucket {
	t.Helper()
	b := through(n, name)
	if _, err := b.Client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &name}); harness.ErrorCode(err) != "BucketAlreadyOwnedByYou" {
		harness.Must(t, err)
	}
	return b
}

// statusOf returns the HTTP status that came with an error, or 0 if no answer did.
func statusOf(err error) int {
	if answer, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && answer.Response != nil && answer.Response.Response != nil {
		return answer.HTTPStatusCode()
	}
	return 0
}

func expectCode(t testing.TB, err error, code string) {
	t.Helper()
	if got := harness.ErrorCode(err); got != code {
		t.Fatalf("got %q, want %q: %v", got, code, err)
	}
}

func expectObject(t testing.TB, b harness.Bucket, key string, want []byte) {
	t.Helper()
	if got, err := b.Get(key); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s/%s holds %d bytes that are not the %d expected; error %v", b.Name, key, len(got), len(want), err)
	}
}

// withoutEachNode kills one node after another, and calls read with one that is left.
func withoutEachNode(g *gridtest.Grid, read func(left *gridtest.Node)) {
	for _, n := range g.Nodes {
		g.AwaitWhole()
		n.Kill()
		read(g.Others(n)[0])
		n.Launch()
	}
	g.AwaitWhole()
}
