package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
)

const maxRequestBytes = 64 << 10

// Handle serves a route with a function from the request's JSON to the answer's.
func Handle[Request, Answer any](mux *http.ServeMux, route string, serve func(context.Context, Request) (Answer, error)) {
	mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
		var request Request
		if err := decode(http.MaxBytesReader(w, r.Body, maxRequestBytes), &request); err != nil {
			Fail(w, &api.Error{Status: http.StatusBadRequest, Message: "the request's JSON: " + err.Error()})
			return
		}
		if answer, err := serve(r.Context(), request); err != nil {
			Fail(w, err)
		} else {
			send(w, http.StatusOK, answer)
		}
	})
}

// decode reads one JSON value, or none.
func decode[Request any](body io.Reader, request *Request) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	err := decoder.Decode(request)
	if err == nil {
		if _, err = decoder.Token(); err == nil {
			return errors.New("more follows it")
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// NewMux returns a mux that refuses unknown routes and methods in JSON, as it does all else.
func NewMux() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			if _, route := mux.Handler(&http.Request{Method: method, URL: r.URL}); route != "/" {
				w.Header().Set("Allow", method)
				Fail(w, &api.Error{Status: http.StatusMethodNotAllowed, Message: "this route takes " + method})
				return
			}
		}
		Fail(w, &api.Error{Status: http.StatusNotFound, Message: "this version of the daemon has no such route"})
	})
	return mux
}

// Report serves a route that takes no input.
func Report[Answer any](mux *http.ServeMux, route string, serve func(context.Context) (Answer, error)) {
	Handle(mux, route, func(ctx context.Context, _ struct{}) (Answer, error) { return serve(ctx) })
}

// Fail answers with an error.
func Fail(w http.ResponseWriter, err error) { send(w, StatusOf(err), api.Error{Message: err.Error()}) }

// StatusOf returns the HTTP status that goes with the outcome of a route.
func StatusOf(err error) int {
	if err == nil {
		return http.StatusOK
	}
	if failure, ok := errors.AsType[*api.Error](err); ok {
		return failure.Status
	}
	switch fault.CodeOf(err) {
	case fault.InvalidArgument, fault.InvalidBucketName:
		return http.StatusBadRequest
	case fault.Denied, fault.KeyRequired:
		return http.StatusForbidden
	case fault.NoSuchBucket, fault.NoSuchKey, fault.NoSuchVersion, fault.DeleteMarker:
		return http.StatusNotFound
	case fault.InvalidRequest, fault.NotSupported, fault.Full, fault.ReadOnly:
		return http.StatusConflict
	case fault.Unavailable, fault.SlowDown:
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

func send(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the client has gone
}

// RequireToken passes on the requests that bear the current token, and shows the others to refused.
// No cookie stands in for the token, so another site can't make a browser act.
func RequireToken(token func() string, next http.Handler, refused func(*http.Request)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		// Hashing first keeps the token's length out of the timing too.
		got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token()))
		if given != "" && strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], want[:]) == 1 {
			next.ServeHTTP(w, r)
			return
		}
		refused(r)
		w.Header().Set("WWW-Authenticate", `Bearer realm="basalt"`)
		Fail(w, &api.Error{Status: http.StatusUnauthorized, Message: "send admin.token as `Authorization: Bearer TOKEN`"})
	})
}

// Confine tells browsers to run nothing but the console's own files, and to keep no answer.
func Confine(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
