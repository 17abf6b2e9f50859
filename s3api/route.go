package s3api

import (
	"net/http"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/uri"
)

// scope is what a request's address names.
type scope uint8

const (
	onService scope = iota
	onBucket
	onObject
)

// variant tells apart the operations that share a method and a sub-resource.
type variant uint8

const (
	usual      variant = iota
	withSource         // x-amz-copy-source
	listTypeV2         // list-type=2
)

type route struct {
	method      string
	scope       scope
	subresource string
	variant     variant
}

// credentials says where an operation's caller proves who it is.
type credentials uint8

const (
	signedForS3    credentials = iota
	signedForSTS               // as signedForS3, with the service "sts" in the signature's scope
	handlerDecides             // a health check, a preflight, or a form that carries its signature
)

// operation is a row of the table.
type operation struct {
	name string
	route
	action      policy.Action
	handler     func(*request) error
	audit       audit.Type // empty: not audited
	credentials credentials
}

func row(name, method string, scope scope, subresource string, action policy.Action, handler func(*request) error, kind audit.Type) operation {
	return operation{name: name, route: route{method, scope, subresource, usual}, action: action, handler: handler, audit: kind}
}

func (o operation) when(v variant) operation {
	o.variant = v
	return o
}

func (o operation) with(c credentials) operation {
	o.credentials = c
	return o
}

// OperationNames returns the name of each row of the table.
func OperationNames() (names []string) {
	for _, o := range operations() {
		names = append(names, o.name)
	}
	return names
}

func newTable() map[route]*operation {
	table := map[route]*operation{}
	for _, o := range operations() {
		table[o.route] = &o
	}
	return table
}

// find returns the row of a request. One that has no row is never taken for a neighbouring operation.
func (r *request) find() (*operation, error) {
	key := route{method: r.in.Method, scope: onObject}
	if r.target.Bucket == "" {
		key.scope = onService
	} else if r.target.Key == "" {
		key.scope = onBucket
	}
	if key.method == http.MethodOptions {
		return r.handler.table[key], nil // a preflight has the query of the request that it is about
	}
	for _, p := range r.target.Query {
		switch {
		case !uri.IsSubresource(p.Name) || p.Name == key.subresource:
		case key.subresource == "":
			key.subresource = p.Name
		default:
			return nil, s3err.InvalidArgument.Newf("The parameters %q and %q name different operations.", key.subresource, p.Name)
		}
	}
	if key.method == http.MethodPut && key.scope == onObject && r.hasCopySource() {
		key.variant = withSource
	} else if key.scope == onBucket && key.subresource == "" && key.method == http.MethodGet && r.query("list-type") == "2" {
		key.variant = listTypeV2
	}
	if o := r.handler.table[key]; o != nil {
		return o, nil
	}
	if key.subresource != "" {
		return nil, s3err.XNotImplemented.Newf("%s with the parameter %q isn't implemented at this address.", key.method, key.subresource)
	}
	return nil, s3err.MethodNotAllowed.New("The method isn't allowed at this address.").With("Method", key.method)
}

// refuseUnimplemented looks for the headers that ask a change for a protection or a condition that Basalt lacks.
func (r *request) refuseUnimplemented() error {
	if r.in.Method == http.MethodGet || r.in.Method == http.MethodHead {
		return nil
	}
	for name, values := range r.headers {
		switch name {
		case "X-Amz-Bucket-Namespace":
			if slices.Equal(values, []string{"global"}) {
				continue
			}
		case "X-Amz-Mfa", "X-Amz-If-Match-Initiated-Time", "X-Amz-Server-Side-Encryption-Context", "X-Amz-Object-Lock-Event-Hold",
			"X-Amz-Object-Lock-Event-Hold-Duration-Days", "X-Amz-Object-Lock-Event-Hold-Duration-Years":
		default:
			continue
		}
		return s3err.XNotImplemented.New("A header asks for something that isn't implemented.").With("Header", strings.ToLower(name))
	}
	return r.refuseIgnoredCondition()
}

// hasCopySource looks at the query too, because a row is chosen before the query's values count as headers.
func (r *request) hasCopySource() bool {
	_, found := r.headers[headerCopySource]
	return found || slices.ContainsFunc(r.target.Query, func(p uri.Parameter) bool {
		return http.CanonicalHeaderKey(p.Name) == headerCopySource
	})
}
