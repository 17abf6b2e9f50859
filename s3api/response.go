package s3api

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/sts"
)

const (
	// smallAnswerBytes is the XML that requestBytes has room for.
	smallAnswerBytes = 2 << 10
	// spillBytes is more than a usual page of a listing has.
	spillBytes = 384 << 10
	// maxKeptBytes is the largest buffer that one listing hands on to the next.
	maxKeptBytes = 512 << 10
)

// response is the answering half of a request.
type response struct {
	out        http.ResponseWriter
	outHeaders http.Header
	id         string
	status     int // zero until the head has been written
	sent       int64
	gone       bool // a write to the client failed
	xml        s3xml.Writer
	workBytes  int64 // see reserveWork

	// owesContinue marks a client that waits for 100 Continue before an empty body, which is never read.
	owesContinue bool

	// values backs the headers' lists. The server copies them when the head is written.
	values [16]string
	used   int
}

// set gives a header its value. The name goes out as it is spelled.
func (r *response) set(name, value string) {
	if r.used == len(r.values) {
		r.outHeaders[name] = []string{value}
		return
	}
	r.values[r.used] = value
	r.used++
	r.outHeaders[name] = r.values[r.used-1 : r.used : r.used]
}

// setOptional is set, unless the value is empty.
func (r *response) setOptional(name, value string) {
	if value != "" {
		r.set(name, value)
	}
}

func (r *response) setInt(name string, n int64) { r.set(name, strconv.FormatInt(n, 10)) }

// invite tells a client that waits to send its body.
func (r *response) invite() {
	if r.owesContinue {
		r.owesContinue = false
		r.out.WriteHeader(http.StatusContinue)
	}
}

// reply writes the head. It returns nil, so that it can end a handler.
func (r *response) reply(status int) error {
	if r.owesContinue {
		// botocore would take this status for that of its next request on the connection too.
		r.set("Connection", "close")
	}
	r.status = status
	r.out.WriteHeader(status)
	return nil
}

// Write sends a piece of the body.
func (r *response) Write(p []byte) (int, error) {
	n, err := r.out.Write(p)
	r.sent += int64(n)
	r.gone = err != nil
	return n, err
}

// replyWith sends a whole body.
func (r *response) replyWith(status int, contentType string, body []byte) error {
	r.endWork()
	r.account().Charge(int64(cap(body) - smallAnswerBytes))
	r.set("Content-Type", contentType)
	r.setInt("Content-Length", int64(len(body)))
	_ = r.reply(status)
	_, _ = r.Write(body) // what was asked for is done, whether or not the client stays to hear it
	return nil
}

// replyXML closes the root element of r.xml and sends the document.
func (r *response) replyXML(root string) error {
	r.xml.Close(root)
	if r.status != 0 {
		_, _ = r.Write(r.xml.Bytes) // as in replyWith
		return nil
	}
	return r.replyWith(http.StatusOK, "application/xml", r.xml.Bytes)
}

// spillXML sends what there is of a list that has grown long, so that it is never held whole.
// The headers must have been set, and nothing may fail after it.
func (r *response) spillXML() {
	if len(r.xml.Bytes) < spillBytes {
		return
	}
	if r.status == 0 {
		r.set("Content-Type", "application/xml")
		_ = r.reply(http.StatusOK)
	}
	_, _ = r.Write(r.xml.Bytes) // as in replyWith
	r.xml.Bytes = r.xml.Bytes[:0]
}

// borrowPage gives r.xml a buffer that has held a listing before, if there is one.
func (r *request) borrowPage() {
	if page, ok := r.handler.pages.Get().(*[]byte); ok {
		r.xml.Bytes = (*page)[:0]
	}
}

// returnPage takes a large buffer from a request, since the next one might hold it for long and not use it.
func (r *request) returnPage() {
	if size := cap(r.xml.Bytes); size > smallAnswerBytes {
		if size <= maxKeptBytes {
			r.handler.pages.Put(new(r.xml.Bytes))
		}
		r.xml.Bytes = nil
	}
}

// replyDocument sends a value that encoding/xml can write, in Amazon's namespace.
func replyDocument[Document any](r *request, document Document) error {
	body, err := s3xml.Encode(document, s3xml.Amazon)
	if err != nil {
		return err
	}
	return r.replyWith(http.StatusOK, "application/xml", body)
}

// writeAccount writes the element that names a tenant, such as Owner.
func (r *request) writeAccount(element string, id record.TenantID) {
	r.xml.Open(element)
	r.xml.Text("ID", string(id))
	if tenant := r.actor.Identities.TenantByID(id); tenant != nil {
		r.xml.Text("DisplayName", tenant.Name)
	}
	r.xml.Close(element)
}

// refusal turns an error into what the client is told, and logs those that are the appliance's fault.
func (r *request) refusal(err error) *s3err.Error {
	switch {
	case errors.Is(err, access.ErrACLsDisabled):
		return s3err.AccessControlListNotSupported.New(err.Error())
	case errors.Is(err, access.ErrACLInUse):
		return s3err.InvalidBucketACLWithObjectOwnership.New(err.Error())
	case r.gone:
		return s3err.RequestTimeout.New("The client didn't take the answer.")
	}
	refusal := s3err.From(err)
	if refusal.Code == s3err.InternalError {
		r.handler.config.Log.Error("an S3 request failed", "request", r.id, "method", r.in.Method,
			"bucket", r.target.Bucket, "key", r.target.Key, "error", err)
	}
	return refusal
}

func noteRefusal(event *audit.Request, refusal *s3err.Error) {
	event.Result, event.Error = audit.ResultOfStatus(refusal.Status), string(refusal.Code)
	if refusal.Code == s3err.SlowDown {
		event.Result = audit.Throttled
	}
}

// fail answers with an error, unless the answer has begun.
func (r *request) fail(err error) {
	refusal := r.refusal(err)
	noteRefusal(&r.event, refusal)
	if r.status != 0 {
		r.status = refusal.Status
		return
	}
	r.setOptional(headerBucketRegion, r.auth.RightRegion) // The answer to a HEAD has no body to say it in.
	if r.op != nil && r.op.credentials == signedForSTS {
		sts.WriteError(&r.xml, refusal, r.id)
		_ = r.replyWith(refusal.Status, "application/xml", r.xml.Bytes)
		return
	}
	r.xml.Begin("Error", "")
	r.xml.Text("Code", string(refusal.Code))
	r.xml.Text("Message", refusal.Message)
	for _, detail := range refusal.Details {
		r.xml.Text(detail.Name, detail.Value)
	}
	r.xml.Optional("BucketName", r.target.Bucket)
	// As a URL spells it, since a key may hold characters that no XML parser takes.
	r.xml.Key("Resource", r.target.Path, true)
	r.xml.Text("RequestId", r.id)
	r.xml.Close("Error")
	_ = r.replyWith(refusal.Status, "application/xml", r.xml.Bytes)
}
