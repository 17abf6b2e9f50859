package forward

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/s3api/server"
)

// maxAdminBodyBytes bounds the body of an admin request, which travels whole.
const maxAdminBodyBytes = 2 << 20

// Caller is who made an admin request, on the word of the node that authorized it.
type Caller struct {
	Node    string // where the request was made
	User    string
	Address string // the request's RemoteAddr on that node
}

type callerKey struct{}

// CallerOf returns the caller of a request to a Target's Admin handler, given the request's context.
func CallerOf(ctx context.Context) (Caller, bool) {
	caller, ok := ctx.Value(callerKey{}).(Caller)
	return caller, ok
}

// Admin returns a handler for the admin requests that this node has authorized as a user's. It repeats only GET and
// HEAD. If no head answers, it calls fail with a fault.
func (n *Node) Admin(user string, fail func(http.ResponseWriter, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.Clone(context.WithValue(r.Context(), callerKey{}, Caller{n.name, user, r.RemoteAddr}))
		r.Header.Del("Authorization") // the token is this node's own
		if target, _ := n.route.Current(); target.Admin != nil {
			target.Admin.ServeHTTP(w, r)
			return
		}
		body, err := io.ReadAll(io.LimitReader(r.Body, maxAdminBodyBytes+1))
		if err != nil {
			fail(w, fault.Newf(fault.InvalidArgument, "reading the request: %v", err))
			return
		} else if len(body) > maxAdminBodyBytes {
			fail(w, fault.Newf(fault.InvalidArgument, "a request may have %d bytes at most", maxAdminBodyBytes))
			return
		}
		r.Body, r.RequestURI = io.NopCloser(bytes.NewReader(body)), r.URL.RequestURI()
		x := exchange{
			node: n, w: w, r: r, account: server.AccountOf(w), purpose: forAdmin,
			envelope: envelope{user: user, hasBody: true}, body: body,
			repeatable: r.Method == http.MethodGet || r.Method == http.MethodHead,
		}
		x.account.Charge(2 * int64(len(body))) // once more for its frame
		if err := n.deliver(&x, n.settings.AdminHold); err != nil {
			fail(w, fault.New(fault.Unavailable, err.Error()))
		}
	})
}

// serveAdmin serves the one request of a connection. It takes nothing from S3's limits, so that an administrator
// gets through when clients have used them up.
func (h *Head) serveAdmin(session context.Context, w *wire, node string) error {
	if err := w.signal(kindPong); err != nil {
		return err
	}
	s := &served{wire: w, settings: h.settings}
	length, err := s.awaitRequest()
	if err != nil {
		return err
	}
	e, err := s.readRequest(length)
	if err != nil {
		return err
	} else if !e.hasBody {
		return errMalformed
	}
	target, _ := h.route.Current()
	if target.Admin == nil {
		return w.signal(kindNotHead)
	}
	ctx, cancel := context.WithCancel(context.WithValue(session, callerKey{}, Caller{node, e.user, s.request.RemoteAddr}))
	var watching sync.WaitGroup
	var hangUp error
	watching.Go(func() { // The node closes the connection when it has the answer, or its caller has gone.
		defer cancel()
		_, hangUp = w.in.Peek(1)
	})
	err = s.run(target.Admin, s.request.WithContext(ctx))
	watching.Wait()
	return errors.Join(err, hangUp)
}
