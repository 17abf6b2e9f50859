package s3api

import (
	"context"
	"fmt"
	"net/http"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/authn"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/server"
	"github.com/basaltstore/basalt/s3api/uri"
)

// request is one exchange. It is reused, so nothing may keep a pointer into it once the handler has returned.
type request struct {
	handler *Handler
	objects *objects.Service
	options *Options
	ctx     context.Context
	in      *http.Request
	op      *operation // nil until it is known

	target uri.Target
	// headers has the signed x-amz-* values of the query too; of a browser's form, it has the fields.
	headers http.Header
	auth    authn.Result
	actor   access.Actor
	// call is what the core is asked: the actor, the row's permission, the bucket, the key and the version.
	call objects.Call
	// event is the audit line, to which a handler adds what only it knows.
	event  audit.Request
	logged bool // the handler has written lines of its own instead

	body           payload
	documentBytes  int64 // charged to the handler
	anonymousBytes int64 // charged to the share of anonymous senders as well
	response
}

func (r *request) begin(h *Handler, w http.ResponseWriter, in *http.Request) {
	r.handler, r.objects, r.options = h, h.config.Objects, h.options.Load()
	r.ctx, r.in, r.headers = in.Context(), in, in.Header
	r.out, r.outHeaders = w, w.Header()
	r.owesContinue = in.ContentLength == 0 && server.ExpectsContinue(in)
	r.actor.Now = h.config.Now()
	r.event.Started, r.event.Trace = r.actor.Now, h.lastID.Add(1)
	r.id = strconv.FormatUint(r.event.Trace, 16)
	r.set("X-Amz-Request-Id", r.id)
}

func (r *request) serve() (err error) {
	defer func() {
		if bug := recover(); bug != nil {
			err = fmt.Errorf("panic: %v\n%s", bug, debug.Stack())
		}
	}()
	if err := r.target.Parse(r.in.RequestURI, r.in.Host, r.options.Domains); err != nil {
		return err
	}
	if r.op, err = r.find(); err != nil {
		return err
	}
	r.describeClient()
	r.shareAcrossOrigins()
	if r.op.credentials != handlerDecides {
		if err := r.handler.authenticator.Authenticate(r.signed(), r.digestBody, &r.actor, &r.auth); err != nil {
			return err
		}
	}
	if err := r.refuseUnimplemented(); err != nil {
		return err
	}
	if err := r.describeCall(); err != nil {
		return err
	}
	if err := r.reserve(); err != nil {
		return err
	}
	return r.op.handler(r)
}

// describeClient tells the actor where the request comes from.
func (r *request) describeClient() {
	client := authn.ClientOf(r.in, r.options.TrustedProxies)
	r.actor.Identities, r.actor.Wire = r.handler.config.Identities.Current(), r
	r.actor.Source, r.actor.Secure, r.actor.TLSVersion = client.Address, client.Secure, client.TLSVersion
	r.event.Proxy = client.Proxy
}

// signed returns the part of the request that authentication reads.
func (r *request) signed() authn.Request {
	service := authn.S3
	if r.op.credentials == signedForSTS {
		service = authn.STS
	}
	return authn.Request{HTTP: r.in, Target: &r.target, Service: service, Regions: r.options.Regions}
}

// describeCall reads what all operations have in common.
func (r *request) describeCall() (err error) {
	r.actor.Expected[0] = access.Expectation{Bucket: r.target.Bucket, Owner: r.header("X-Amz-Expected-Bucket-Owner")}
	r.call = objects.Call{Actor: &r.actor, Action: r.op.action, Bucket: r.target.Bucket, Key: r.target.Key}
	if text, given := r.target.Query.Lookup("versionId"); given && r.op.scope == onObject {
		if r.call.Version, err = parseVersionID(text); err != nil {
			return err
		}
	}
	if r.event.Consistency = r.header("Consistency-Control"); r.event.Consistency != "" {
		r.call.Consistency, err = parseConsistency(r.event.Consistency)
	}
	return err
}

func parseVersionID(text string) (record.VersionID, error) {
	id, ok := record.ParseVersionID(text)
	if !ok {
		return 0, invalidArgument("versionId", text, "The version id is invalid.")
	}
	return id, nil
}

func invalidArgument(name, value, message string) error {
	return s3err.InvalidArgument.New(message).With("ArgumentName", name).With("ArgumentValue", value)
}

// end reports the request, and makes r ready for the next.
func (r *request) end() {
	config, name := &r.handler.config, "Unknown"
	if r.op != nil {
		name = r.op.name
	}
	if r.op != nil && r.op.audit != "" && !r.logged {
		r.log(&r.event, r.target.Key)
	}
	if config.Observe != nil {
		config.Observe(name, r.status, r.body.received, r.sent, config.Now().Sub(r.event.Started))
	}
	r.releaseDocument()
	r.returnPage()
	query, buffer := r.target.Query, r.xml.Bytes
	clear(query)
	*r = request{}
	r.target.Query, r.xml = query[:0], s3xml.Writer{Bytes: buffer[:0]}
}

func (r *request) log(event *audit.Request, key string) {
	if r.handler.config.Audit == nil {
		return
	}
	event.Type, event.Operation, event.Subresource = r.op.audit, r.op.name, r.op.subresource
	event.Bucket, event.Key, event.KeyHash = r.target.Bucket, key, r.auth.KeyHash
	event.Principal, event.Owner, event.Source = r.actor.Principal, r.actor.Owner(), r.actor.Source
	r.handler.config.Audit.Client(event)
}

// header returns the first value of a header, or "". The name must be canonical.
func (r *request) header(name string) string {
	if values := r.headers[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// list returns the words of all the lines of a header.
func (r *request) list(name string) []string {
	return strings.FieldsFunc(strings.Join(r.headers[name], ","), func(c rune) bool { return c == ',' || c == ' ' })
}

// flag reads a header that holds true or false.
func (r *request) flag(name string) bool { return strings.EqualFold(r.header(name), "true") }

func (r *request) query(name string) string { return r.target.Query.Get(name) }

// count reads a parameter that holds a number that isn't negative. It is fallback if it is absent or empty.
func (r *request) count(name string, fallback int) (int, error) {
	return uri.ParseCount(name, r.query(name), fallback)
}

// parseSize reads a number of bytes, and returns nil if there is none.
func parseSize(name, text string) (*int64, error) {
	if text == "" {
		return nil, nil
	}
	size, err := strconv.ParseUint(text, 10, 62)
	if err != nil {
		return nil, invalidArgument(name, text, name+" must be a number of bytes.")
	}
	return new(int64(size)), nil
}

// Header implements access.Wire.
func (r *request) Header(name string) (string, bool) {
	values := r.headers.Values(name)
	switch {
	case len(values) == 0 || r.ignores(name):
		return "", false
	case strings.HasPrefix(name, "x-amz-grant-") || strings.EqualFold(name, headerRedirect):
		return strings.Join(values, ","), true // every line of these takes effect, so a policy must see them all
	}
	return values[0], true
}

// ignores reports whether the operation does nothing with a header, which then must not satisfy a policy.
func (r *request) ignores(name string) bool {
	switch {
	case name == "x-amz-copy-source" || name == "x-amz-metadata-directive":
		return r.op.variant != withSource
	case r.op.subresource == "renameObject":
		return strings.HasPrefix(name, "x-amz-") // the object keeps its encryption, its ACL and its class
	default:
		return false
	}
}

// Query implements access.Wire.
func (r *request) Query(name string) (string, bool) { return r.target.Query.Lookup(name) }
