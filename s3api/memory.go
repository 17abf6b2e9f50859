package s3api

import (
	"io"
	"net/http"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/server"
)

// What requests reserve of the memory that all clients share. Each figure is an upper bound of what is live at once.
const (
	// requestBytes is for any request: its state, and the stack that a call into the core takes.
	requestBytes = 32 << 10
	// parkedBytes is the part of that which a download keeps while it waits for its client.
	parkedBytes = 6 << 10
	// streamBytes is what the core keeps on the heap for an upload or a download that gets no buffer from the pool.
	streamBytes = 64 << 10
	// cloudBytes is for the connection to a cloud pool, and what is decoded of its answer.
	cloudBytes = 256 << 10
	// settingBytes is for an operation on a setting, without its document.
	settingBytes = 128 << 10
	// pageBytes is for a whole page of a listing, and the part of its XML that waits to be sent.
	pageBytes = 2 << 20
	// decodedBytes is for reading a thousand parts, or the rules of the largest lifecycle.
	decodedBytes = 6 << 20
)

// reserve takes an operation's memory before its handler runs.
func (r *request) reserve() error {
	work := r.workCost()
	err := r.account().Reserve(requestBytes + work)
	if err == nil {
		r.workBytes = work
	}
	return err
}

// workCost returns what an operation needs beyond requestBytes. A document is charged as it is read.
func (r *request) workCost() int64 {
	switch r.op.name {
	case "GetObject", "PutObject", "UploadPart", "PostObject":
		return streamBytes
	case "STS":
		return settingBytes // a sign-in has a connection to the directory
	case "CopyObject", "UploadPartCopy":
		return 2 * streamBytes
	case "ListObjects", "ListObjectsV2", "ListObjectVersions":
		return r.pageCost("max-keys")
	case "ListMultipartUploads":
		return r.pageCost("max-uploads")
	case "ListBuckets", "GetStorageUsage", "GetObjectAttributes":
		return pageBytes
	case "ListParts", "GetBucketLifecycleConfiguration":
		return decodedBytes
	}
	if r.op.method == http.MethodGet {
		return settingBytes
	}
	return 0
}

// pageCost takes the name of the parameter that holds the page's size.
func (r *request) pageCost(limit string) int64 {
	const itemBytes = 16 << 10 // the longest key, and its XML if every byte is escaped
	items, _ := r.count(limit, objects.MaxPage)
	return min(int64(min(items, objects.MaxPage))*itemBytes, pageBytes)
}

// account is nil unless the request came through package server.
func (r *response) account() *server.Account { return server.AccountOf(r.out) }

// reserveWork reserves memory that is garbage by the time that the answer is sent.
func (r *response) reserveWork(bytes int64) error {
	err := r.account().Reserve(bytes)
	if err == nil {
		r.workBytes += bytes
	}
	return err
}

// endWork gives back all that was reserved for working out the answer.
func (r *response) endWork() {
	r.account().Release(r.workBytes)
	r.workBytes = 0
}

// chargeVersion accounts for a version that is held for as long as its bytes are read.
func (r *response) chargeVersion(v *record.Version) {
	const partBytes, pairBytes, freeBytes = 128, 160, 6 << 10
	bytes := len(v.Parts)*partBytes + int(v.Content.WalkBytes())
	for _, pair := range v.Metadata {
		bytes += pairBytes + 2*(len(pair.Name)+len(pair.Value)) // once in the version, and once in the response's head
	}
	if v.Remote.Only {
		bytes += cloudBytes
	}
	r.account().Charge(int64(bytes - freeBytes))
}

// awaitRoom lets a download wait for its client with next to no memory.
func (r *response) awaitRoom() error {
	err := r.account().AwaitClient(streamBytes + requestBytes - parkedBytes)
	r.gone = err != nil
	return err
}

// meteredReader reserves memory for each byte that it reads.
type meteredReader struct {
	source   io.Reader
	account  *server.Account
	byteCost int64
}

func (m *meteredReader) Read(p []byte) (int, error) {
	n, err := m.source.Read(p)
	if refusal := m.account.Reserve(int64(n) * m.byteCost); refusal != nil {
		return 0, refusal
	}
	return n, err
}
