package forward

import (
	"crypto/tls"
	"errors"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
)

func TestTheHeadRefusesWhatItCannotServe(t *testing.T) {
	g := newGrid(t, setup{})
	for want, greeting := range map[string]hello{"version 2": {2, forPings, 1}, "session has ended": {protocolVersion, forS3, 1}} {
		w := newWire(must(g.network.Dial(t.Context(), "b", "a")))
		w.putEncoded(kindHello, greeting.append)
		if err := errors.Join(w.send(), w.expect(kindPong)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzDecoders(f *testing.F) {
	r := httptest.NewRequest(http.MethodPut, "https://s3/bkt/key?a", strings.NewReader("body"))
	r.Header["X-Twice"] = []string{"1", "2"}
	f.Add(string(appendRequest(nil, r, envelope{"root", true, true})) + "body")
	f.Add(string(appendAnswer(nil, http.StatusOK, r.Header)))
	f.Add(string(hello{protocolVersion, forS3, 7}.append(nil)))
	f.Add(string(appendBodyFailure(nil, errBodyCut())))
	f.Add("\xc8\x01\xff\xff\xff\xff\x0f")
	f.Fuzz(func(t *testing.T, payload string) {
		_, _ = decodeHello(payload)
		if status, err := decodeAnswer(payload, http.Header{}); err == nil && (status < 200 || status > 999) {
			t.Errorf("an answer has the status %d", status)
		}
		if decodeBodyFailure(payload) == nil {
			t.Error("a failure passed for success")
		}
		first, second := &http.Request{Header: http.Header{}}, &http.Request{Header: http.Header{}}
		e, _, err := decodeRequest(payload, first, new(tls.ConnectionState))
		if err != nil {
			return
		}
		again, _, err := decodeRequest(string(appendRequest(nil, first, e)), second, new(tls.ConnectionState))
		if err != nil || again != e || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
