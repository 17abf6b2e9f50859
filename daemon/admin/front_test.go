package admin

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestNoBodyGetsInWithoutTheToken(t *testing.T) {
	for _, body := range []string{"", strings.Repeat("x", 1<<20)} {
		read, failure := int64(-1), error(nil)
		front := Front{Routes: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { read, failure = io.Copy(io.Discard, r.Body) })}
		ctx := context.WithValue(t.Context(), connectionKey{}, &connection{owner: new(Listener)})
		front.handler().ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/download/ticket", strings.NewReader(body)))
		if read != 0 || (failure == nil) != (body == "") {
			t.Errorf("of %d bytes, %d were read: %v", len(body), read, failure)
		}
	}
}
