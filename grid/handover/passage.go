package handover

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/s3api/server"
)

const (
	// shortBytes is what a socket's buffers take at once, so that a body this short keeps nobody waiting.
	shortBytes = 64 << 10
	// bulkBytes is the size from which on a transfer takes more than a moment.
	bulkBytes = 4 << 20
	// maxDownloadBytes bounds a download that is spooled, since its client sees no byte until it is whole.
	maxDownloadBytes = 256 << 20
)

var errPostponed = errors.New("the download is put off until the grid has its next head")

// passage is a request that arrives during a handover. It is the http.ResponseWriter of the door's next handler.
type passage struct {
	door    *Door
	client  http.ResponseWriter
	request *http.Request
	pace    pace

	continued bool // reading the body has told the client to send it

	header    http.Header
	status    int
	download  *spool // nil unless the answer is being spooled
	postponed bool   // the answer is being thrown away, and the request will be repeated
}

func (p *passage) serve() {
	p.pace = quick
	if p.request.Header["X-Amz-Copy-Source"] != nil {
		p.pace = bulk
	}
	if p.request.ContentLength != 0 {
		upload := p.door.newSpool()
		defer upload.close()
		p.takeIn(upload)
	}
	for again := true; again; again = p.postponed {
		if p.door.enter(p.request.Context(), p.pace) != nil {
			panic(http.ErrAbortHandler)
		}
		p.header, p.status, p.postponed = p.client.Header().Clone(), 0, false
		p.pass()
	}
	if p.download != nil {
		defer p.download.close()
		p.sendHeader()
		if _, err := io.Copy(p.client, p.download.reader()); err != nil {
			panic(http.ErrAbortHandler) // only a broken connection can tell the client
		}
	}
}

// takeIn spools the body until it ends, the handover does, or room runs out. Then the request reads as it did before.
func (p *passage) takeIn(upload *spool) {
	var unspooled []byte
	var end error
	size := int64(pieceBytes)
	if length := p.request.ContentLength; length > 0 {
		size = min(size, length)
	}
	if p.Account().Reserve(spoolCopies*size) != nil {
		p.pace = slow
		return
	}
	for piece := make([]byte, size); end == nil && unspooled == nil && upload.reserve(size); {
		var n int
		p.continued = true
		n, end = p.request.Body.Read(piece)
		if _, err := upload.Write(piece[:n]); err != nil {
			unspooled = piece[:n]
		}
	}
	var rest io.Reader = endedBody{end}
	if end == nil {
		p.pace, rest = slow, p.request.Body
	} else if upload.size > bulkBytes {
		p.pace = bulk
	}
	p.request.Body = io.NopCloser(io.MultiReader(upload.reader(), bytes.NewReader(unspooled), rest))
}

// endedBody ends a body as its client did.
type endedBody struct{ err error }

func (b endedBody) Read([]byte) (int, error) { return 0, b.err }

// pass has the request served once. It has been counted.
func (p *passage) pass() {
	finished := false
	defer func() {
		p.door.underWay[p.pace].Add(-1)
		if !finished && p.download != nil {
			p.download.close()
		}
		if !p.postponed {
			return
		}
		p.pace = bulk
		if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // it is a panic's value
			panic(cause)
		}
	}()
	p.door.config.Next.ServeHTTP(p, p.request)
	p.WriteHeader(http.StatusOK)
	finished = true
}

// slowTo counts the request at another pace, if that is slower.
func (p *passage) slowTo(next pace) {
	if next < p.pace {
		p.door.underWay[next].Add(1)
		p.door.underWay[p.pace].Add(-1)
		p.pace = next
	}
}

// Account is what server.AccountOf calls.
func (p *passage) Account() *server.Account { return server.AccountOf(p.client) }

func (p *passage) Header() http.Header { return p.header }

// WriteHeader decides from the answer's length where its body goes.
func (p *passage) WriteHeader(status int) {
	if p.status != 0 {
		return
	} else if status < http.StatusOK {
		if !p.continued {
			p.client.WriteHeader(status)
		}
		return
	}
	p.status = status
	length, unknown := strconv.ParseInt(p.header.Get("Content-Length"), 10, 64)
	switch {
	case p.request.Method == http.MethodHead || unknown != nil || length <= shortBytes:
	case length > bulkBytes && p.pace == quick && p.repeatable() && p.door.phase.Load().holds(bulk):
		p.postponed = true
		return
	default:
		if download := p.door.newSpool(); length <= maxDownloadBytes && p.Account().Reserve(spoolCopies*pieceBytes) == nil && download.reserve(length) {
			p.header = detached(p.header)
			if p.download = download; length > bulkBytes {
				p.slowTo(bulk)
			}
			return
		}
		p.slowTo(slow)
	}
	p.sendHeader()
}

// detached copies a header with its text, which a handler may keep in memory that it uses again once it has returned.
func detached(header http.Header) http.Header {
	copied := make(http.Header, len(header))
	for name, values := range header {
		name = strings.Clone(name)
		for _, value := range values {
			copied[name] = append(copied[name], strings.Clone(value))
		}
	}
	return copied
}

func (p *passage) repeatable() bool {
	return p.request.Method == http.MethodGet && p.request.ContentLength == 0
}

func (p *passage) sendHeader() {
	clear(p.client.Header())
	maps.Copy(p.client.Header(), p.header)
	p.client.WriteHeader(p.status)
}

func (p *passage) Write(b []byte) (int, error) {
	switch p.WriteHeader(http.StatusOK); {
	case p.postponed:
		return 0, errPostponed
	case p.download != nil:
		if _, err := p.download.Write(b); err == nil {
			return len(b), nil
		}
		if err := p.stopSpooling(); err != nil {
			return 0, err
		}
	}
	return p.client.Write(b)
}

// stopSpooling sends what has been spooled, so that the rest of the answer can go straight to the client.
func (p *passage) stopSpooling() error {
	download := p.download
	defer download.close()
	p.download = nil
	p.slowTo(slow)
	p.sendHeader()
	_, err := io.Copy(p.client, download.reader())
	return err
}

// FlushError is what http.ResponseController calls. An answer that is flushed comes bit by bit, and may take any time.
func (p *passage) FlushError() error {
	if p.WriteHeader(http.StatusOK); p.postponed || p.download != nil {
		return nil
	}
	p.slowTo(slow)
	return http.NewResponseController(p.client).Flush()
}

// Flush implements http.Flusher.
func (p *passage) Flush() { _ = p.FlushError() } // the next write reports it
