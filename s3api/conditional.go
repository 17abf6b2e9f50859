package s3api

import (
	"net/http"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/httpdate"
	"github.com/basaltstore/basalt/s3api/s3err"
)

// parseConditionDate reads a date on which a change depends, and returns the zero time if there is none. A read
// ignores a date that it can't make out. A change must not, or it would replace what the client meant to keep.
func parseConditionDate(name, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	date, ok := httpdate.Parse(text)
	if !ok {
		return date, invalidArgument(strings.ToLower(name), text, "The date of a condition must look like Wed, 03 Mar 2021 01:01:01 GMT.")
	}
	if date.IsZero() {
		// The first instant of the year 1 is a condition too. Dates are compared in whole seconds.
		date = date.Add(time.Nanosecond)
	}
	return date, nil
}

// changeCondition reads the four conditional headers whose names begin with prefix.
func (r *request) changeCondition(prefix string) (c objects.Condition, err error) {
	c.Match, c.NoneMatch = r.header(prefix+"If-Match"), r.header(prefix+"If-None-Match")
	if c.ModifiedSince, err = parseConditionDate(prefix+"If-Modified-Since", r.header(prefix+"If-Modified-Since")); err != nil {
		return c, err
	}
	c.UnmodifiedSince, err = parseConditionDate(prefix+"If-Unmodified-Since", r.header(prefix+"If-Unmodified-Since"))
	return c, err
}

// writeCondition is changeCondition without a prefix. It is on the path of every PUT, so it builds no names.
func (r *request) writeCondition() (objects.Condition, error) {
	if r.header("If-Modified-Since") != "" || r.header("If-Unmodified-Since") != "" {
		return r.changeCondition("")
	}
	return objects.Condition{Match: r.header("If-Match"), NoneMatch: r.header("If-None-Match")}, nil
}

// refuseIgnoredCondition refuses a change that carries a guard which its operation doesn't evaluate.
func (r *request) refuseIgnoredCondition() error {
	if r.op.action == 0 {
		return nil // a health check, a preflight or STS
	}
	switch r.op.subresource {
	case "", "renameObject":
		// CreateBucket replaces nothing, and a client that puts an upload's headers on every request may call it first.
		if r.op.scope == onObject || r.op.method != http.MethodDelete {
			return nil
		}
	case "uploads", "uploadId":
		return nil // clients repeat an object's conditions on each step, and the completion evaluates them
	case "select", "restore":
		return nil // they change no object
	}
	for _, name := range [...]string{"If-Unmodified-Since", "X-Amz-If-Match-Last-Modified-Time", "If-Match", "X-Amz-If-Match-Size"} {
		if r.header(name) != "" {
			return s3err.XNotImplemented.Newf("%s can't be made conditional by this header.", r.op.name).With("Header", strings.ToLower(name))
		}
	}
	return nil
}
