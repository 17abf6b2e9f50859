package catalog

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// expectation is what a counter of the usage table should be.
type expectation struct {
	value int64
	what  string
}

// usage compares every counter of the usage table with what has been found.
func (k *checker) usage(buckets []*Bucket) error {
	expected := map[string]expectation{}
	expect := func(key []byte, more int64, format, name string) {
		expected[string(key)] = expectation{expected[string(key)].value + more, fmt.Sprintf(format, name)}
	}
	for _, b := range buckets {
		found := k.buckets[b.ID]
		if !found.rooted {
			k.report.Problem("the bucket %q has no root directory", b.Name)
		}
		parts, err := k.partBytes(b)
		if err != nil {
			return err
		}
		expect(bucketCounter(b.ID, countObjects), found.Objects, "the number of objects in the bucket %q", b.Name)
		expect(bucketCounter(b.ID, countBytes), found.Bytes, "the number of bytes in the bucket %q", b.Name)
		expect(bucketCounter(b.ID, countPartBytes), parts, "the number of bytes in the uploads of the bucket %q", b.Name)
		expect(tenantCounter(b.Tenant, countBytes), found.Bytes+parts, "the number of bytes of the tenant %s", string(b.Tenant))
		expect(tenantCounter(b.Tenant, countBuckets), 1, "the number of buckets of the tenant %s", string(b.Tenant))
	}
	if k.lacksBucket { // its counters, and its tenant's, can't be judged
		return nil
	}
	cursor := k.tx.Scan(table.Usage.Key(), table.End(table.Usage.Key()))
	defer cursor.Close()
	for cursor.Next() {
		counted, err := cursor.Counter()
		if err != nil {
			k.report.Problem("the counter %x: %w", cursor.Key(), err)
		}
		want, known := expected[string(cursor.Key())]
		delete(expected, string(cursor.Key()))
		if !known {
			want.what = fmt.Sprintf("the usage of the deleted bucket %d, or of its tenant,", binary.BigEndian.Uint64(cursor.Key()[1:]))
		}
		if err == nil {
			k.report.Counter(bytes.Clone(cursor.Key()), counted, want.value, want.what)
		}
	}
	for key, want := range expected {
		k.report.Counter([]byte(key), 0, want.value, want.what)
	}
	return cursor.Err()
}

// remotes checks that no cloud copy would be deleted while a version still names it.
func (k *checker) remotes() error {
	for copied, holders := range k.sharers {
		key := remoteKey(remoteShares, record.Remote{Pool: copied.pool, Key: copied.key})
		shares, err := k.tx.Counter(key)
		if err != nil {
			return err
		}
		k.report.Counter(key, shares, max(shares, holders-1), fmt.Sprintf("the number of further versions that share the cloud copy %q", copied.key))
	}
	return nil
}
