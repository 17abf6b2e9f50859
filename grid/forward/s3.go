package forward

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/server"
)

// bodyPatience is how long a short body may lag behind its head and still travel with it. Many clients write the two
// separately. It is brief, since a client may also send no body until it sees that the request isn't refused.
const bodyPatience = 5 * time.Millisecond

// ServeHTTP takes the S3 requests of a server.Server.
func (n *Node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if target, _ := n.route.Current(); target.S3 != nil {
		target.S3.ServeHTTP(w, r)
		return
	}
	x := exchange{node: n, w: w, r: r, account: server.AccountOf(w), purpose: forS3, repeatable: isRead(r), probe: isHealthCheck(r)}
	x.body, x.hasBody = server.UploadOf(w).Peek(bodyPatience)
	x.direct = n.settings.Direct != nil
	hold := n.settings.Hold
	if x.probe {
		hold = n.settings.Probe
	}
	if err := n.deliver(&x, hold); err != nil {
		refuse(w, r, err)
	}
}

// isRead reports whether a request changes nothing, so that it may be sent twice.
func isRead(r *http.Request) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions:
		return true
	case http.MethodPost:
		// The head refuses a request that names a second operation as well.
		return slices.ContainsFunc(strings.Split(r.URL.RawQuery, "&"), func(p string) bool { return p == "select" || p == "select=" })
	default:
		return false
	}
}

// isHealthCheck tells a load balancer's `OPTIONS /` from a browser's preflight for a bucket that the host names.
func isHealthCheck(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.URL.Path == "/" && r.Header["Origin"] == nil
}

// refuse answers a request that no head has answered.
func refuse(w http.ResponseWriter, r *http.Request, cause error) {
	refusal, ok := errors.AsType[*s3err.Error](cause)
	if !ok {
		refusal = s3err.ServiceUnavailable.Newf("The request can't be served: %v.", cause)
	}
	id := strconv.FormatUint(rand.Uint64()>>2|1<<62, 16)
	var xml s3xml.Writer
	xml.Begin("Error", "")
	xml.Text("Code", string(refusal.Code))
	xml.Text("Message", refusal.Message)
	xml.Key("Resource", r.URL.Path, true)
	xml.Text("RequestId", id)
	xml.Close("Error")
	header := w.Header()
	header.Set("X-Amz-Request-Id", id)
	header.Set("Content-Type", "application/xml")
	header.Set("Content-Length", strconv.Itoa(len(xml.Bytes)))
	if r.ContentLength == 0 && server.ExpectsContinue(r) {
		header.Set("Connection", "close") // botocore would take this status for that of its next request too
	}
	w.WriteHeader(refusal.Status)
	w.Write(xml.Bytes)
}
