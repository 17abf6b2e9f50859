package server

import (
	"net/http"
	"strconv"
	"time"

	"golang.org/x/net/http/httpguts"
)

const (
	// gatherBytes is how much is copied together to save a write. More goes out from where it lies.
	gatherBytes = 8 << 10
	noLength    = -1
)

// response is the http.ResponseWriter of a session's current request. It sniffs
// no type, and sends no trailers.
type response struct {
	session *session
	header  http.Header
	request *http.Request

	status   int   // zero until the head is fixed
	declared int64 // its Content-Length, or noLength
	written  int64
	chunked  bool
	last     bool // the connection ends with it
	err      error

	// out is what waits to be sent. Until it is framed, it is the head without
	// its last lines, and early is the start of a body of unknown length.
	out, early []byte
	framed     bool

	date       []byte
	dateSecond int64
}

func (w *response) begin(r *http.Request) {
	w.request, w.status, w.declared, w.written = r, 0, noLength, 0
	w.chunked, w.last, w.framed = false, r.Close, false
}

func (w *response) Header() http.Header { return w.header }

func (w *response) hasBody() bool {
	return w.request.Method != http.MethodHead && w.status != http.StatusNoContent && w.status != http.StatusNotModified
}

func (w *response) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	w.out = strconv.AppendInt(append(w.out, "HTTP/1.1 "...), int64(status), 10)
	w.out = append(append(append(w.out, ' '), http.StatusText(status)...), "\r\n"...)
	if status < http.StatusOK {
		w.out, w.session.body.awaited = append(w.out, "\r\n"...), false
		w.send(nil)
		return
	}
	w.status = status
	for name, values := range w.header {
		switch {
		case len(values) == 0 || name == "Transfer-Encoding" || name == "Date" || !httpguts.ValidHeaderFieldName(name):
		case name == "Connection":
			w.last = w.last || httpguts.HeaderValuesContainsToken(values, "close")
		case name == "Content-Length":
			if length, err := strconv.ParseUint(values[0], 10, 63); err == nil {
				w.declared = int64(length)
			}
		default:
			for _, value := range values {
				w.out = appendField(w.out, name, value)
			}
		}
	}
	if now := time.Now(); now.Unix() != w.dateSecond {
		w.date, w.dateSecond = now.UTC().AppendFormat(w.date[:0], "Date: "+http.TimeFormat+"\r\n"), now.Unix()
	}
	if w.out = append(w.out, w.date...); w.declared != noLength || !w.hasBody() {
		w.frame()
	}
}

// appendField keeps a value on its line, whatever it holds.
func appendField(b []byte, name, value string) []byte {
	b = append(append(append(b, name...), ": "...), value...)
	for i := len(b) - len(value); i < len(b); i++ {
		if b[i] == '\r' || b[i] == '\n' || b[i] == 0 {
			b[i] = ' '
		}
	}
	return append(b, "\r\n"...)
}

// frame ends the head with the lines that say where the body and the connection end.
func (w *response) frame() {
	switch {
	case w.status == http.StatusNoContent:
	case w.declared != noLength:
		w.out = append(strconv.AppendInt(append(w.out, "Content-Length: "...), w.declared, 10), "\r\n"...)
	case !w.hasBody():
	case w.request.ProtoMinor == 0:
		w.last = true
	default:
		w.out, w.chunked = append(w.out, "Transfer-Encoding: chunked\r\n"...), true
	}
	if w.last = w.last || !w.session.body.drainable() || w.session.server.closing.Load(); w.last {
		w.out = append(w.out, "Connection: close\r\n"...)
	} else if w.request.ProtoMinor == 0 {
		w.out = append(w.out, "Connection: keep-alive\r\n"...)
	}
	w.out, w.framed = append(w.out, "\r\n"...), true
	w.put(w.early)
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case !w.hasBody():
		return len(p), w.err
	case w.declared != noLength && w.written+int64(len(p)) > w.declared:
		return 0, http.ErrContentLength
	case w.framed:
		w.put(p)
	case len(w.early)+len(p) <= gatherBytes:
		w.early = append(w.early, p...)
	default:
		w.frame()
		w.put(p)
	}
	if w.err != nil {
		return 0, w.err
	}
	w.written += int64(len(p))
	return len(p), nil
}

func (w *response) put(p []byte) {
	if len(p) == 0 {
		return
	}
	if w.chunked {
		w.out = append(strconv.AppendInt(w.out, int64(len(p)), 16), "\r\n"...)
	}
	if len(w.out)+len(p) <= gatherBytes {
		w.out = append(w.out, p...)
	} else {
		w.send(p)
	}
	if w.chunked {
		w.out = append(w.out, "\r\n"...)
	}
}

// send writes what waits, and then p.
func (w *response) send(p []byte) {
	switch e := w.session; {
	case w.err != nil:
	case e.secure == nil:
		_, w.err = e.socket.write(w.out, p)
	default:
		if _, w.err = e.stream.Write(w.out); w.err == nil {
			_, w.err = e.stream.Write(p)
		}
	}
	if w.out = w.out[:0]; cap(w.out) > gatherBytes {
		w.out = nil
	}
}

// FlushError is what http.ResponseController calls.
func (w *response) FlushError() error {
	if w.WriteHeader(http.StatusOK); !w.framed {
		w.frame()
	}
	w.send(nil)
	return w.err
}

// finish ends the response, and reports whether the connection can carry another.
func (w *response) finish() bool {
	if w.WriteHeader(http.StatusOK); !w.framed {
		w.declared = w.written
		w.frame()
	}
	if w.chunked {
		w.out = append(w.out, "0\r\n\r\n"...)
	}
	w.send(nil)
	cutShort := w.hasBody() && w.written < w.declared
	w.request, w.header, w.early = nil, emptied(w.header), nil
	w.session.socket.endResponse()
	return w.err == nil && !w.last && !cutShort
}
