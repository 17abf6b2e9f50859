package s3api

import (
	"net/http"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/cors"
	"github.com/basaltstore/basalt/s3api/s3err"
)

// admitOrigin sets the headers of the bucket's rule for a browser's question, and reports whether it has one.
func (r *request) admitOrigin(q cors.Request) (bool, error) {
	b, err := r.objects.Lookup(r.target.Bucket)
	if err != nil {
		return false, err
	}
	rules, err := catalog.Parsed(b, record.SettingCORS, cors.Parse)
	return rules != nil && rules.Answer(q, r.outHeaders), err
}

// shareAcrossOrigins runs before authentication, so that a page can read the reason for a refusal too.
func (r *request) shareAcrossOrigins() {
	if r.headers["Origin"] != nil && r.op.scope != onService && r.in.Method != http.MethodOptions {
		_, _ = r.admitOrigin(cors.RequestOf(r.in)) // the operation itself meets a missing bucket
	}
}

func (r *request) preflight() error {
	q := cors.RequestOf(r.in)
	if q.Origin == "" || q.Method == "" {
		return s3err.BadRequest.New("A preflight needs the headers Origin and Access-Control-Request-Method.")
	}
	admitted, err := r.admitOrigin(q)
	if err != nil {
		return err
	}
	if !admitted {
		return s3err.AccessForbidden.New("No CORS rule of the bucket admits this origin, method and headers.")
	}
	return r.reply(http.StatusOK)
}
