package s3select

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws/protocol/eventstream"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
)

// batchSize is how many bytes of records make an event.
const batchSize = 128 << 10

// stream encodes the events of one answer. Between batches a timer sends what
// has gathered, so that a slow query shows its first records and isn't timed out.
type stream struct {
	input    *input
	progress bool
	abort    func() // stops the query once the client has gone

	mu       sync.Mutex
	w        io.Writer
	encoder  *eventstream.Encoder
	timer    *time.Timer // nil once the stream has ended
	records  []byte
	returned int64
	err      error
}

func newStream(w io.Writer, in *input, progress bool, abort func()) *stream {
	s := &stream{input: in, progress: progress, abort: abort, w: w, encoder: eventstream.NewEncoder()}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer = time.AfterFunc(Heartbeat, s.beat)
	return s
}

func (s *stream) beat() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer == nil {
		return
	}
	if s.flush(); s.progress {
		s.sendCounts("Progress")
	} else {
		s.send("Cont", "", nil)
	}
	s.timer.Reset(Heartbeat)
}

// add appends a record, and returns the size of the buffer that gathers them.
func (s *stream) add(encode func([]byte, []sql.Field) []byte, fields []sql.Field) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	grown := encode(s.records, fields)
	if len(grown)-len(s.records) > sql.MaxRecordBytes {
		return 0, errLongResult()
	}
	if s.records = grown; len(grown) >= batchSize {
		s.flush()
	}
	return cap(grown), s.err
}

func (s *stream) flush() {
	if len(s.records) > 0 {
		s.returned += int64(len(s.records))
		s.send("Records", "application/octet-stream", s.records)
		s.records = s.records[:0]
	}
}

// stop returns once the timer writes no more.
func (s *stream) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}

// end stops the timer, and completes the stream unless the query has failed.
func (s *stream) end(failure error) error {
	if s.stop(); failure != nil {
		return cmp.Or(s.err, failure)
	}
	// The last events leave together, so that a short answer is one packet.
	client, last := s.w, new(bytes.Buffer)
	s.w = last
	if s.flush(); s.progress {
		s.sendCounts("Progress")
	}
	s.sendCounts("Stats")
	if s.send("End", "", nil); s.err == nil {
		_, s.err = last.WriteTo(client)
	}
	return s.err
}

func (s *stream) sendCounts(event string) {
	scanned := s.input.scanned.Load()
	s.send(event, "text/xml", fmt.Appendf(nil,
		"<%s><BytesScanned>%d</BytesScanned><BytesProcessed>%d</BytesProcessed><BytesReturned>%d</BytesReturned></%[1]s>",
		event, scanned, cmp.Or(s.input.processed.Load(), scanned), s.returned))
}

func (s *stream) send(event, contentType string, payload []byte) {
	headers := eventstream.Headers{header(":message-type", "event"), header(":event-type", event)}
	if contentType != "" {
		headers = append(headers, header(":content-type", contentType))
	}
	if s.err == nil {
		if s.err = s.encoder.Encode(s.w, eventstream.Message{Headers: headers, Payload: payload}); s.err != nil {
			s.abort()
		}
	}
}

func header(name, text string) eventstream.Header {
	return eventstream.Header{Name: name, Value: eventstream.StringValue(text)}
}

// WriteError ends a stream that has begun with a failure.
func WriteError(w io.Writer, code, message string) error {
	return eventstream.NewEncoder().Encode(w, eventstream.Message{Headers: eventstream.Headers{
		header(":message-type", "error"), header(":error-code", code), header(":error-message", message),
	}})
}
