package s3err

import (
	"encoding/xml"
	"net/http"
	"strconv"
)

// Unavailable answers 503 to a request that no handler can be given.
func Unavailable(w http.ResponseWriter, r *http.Request, message string) {
	document, _ := xml.Marshal(struct { // it holds only text
		XMLName       xml.Name `xml:"Error"`
		Code, Message string
	}{Code: string(ServiceUnavailable), Message: message})
	document = append([]byte(xml.Header), document...)
	w.Header().Set("Content-Type", "application/xml")
	w.Header().Set("Content-Length", strconv.Itoa(len(document)))
	w.Header().Set("Retry-After", "1")
	w.WriteHeader(http.StatusServiceUnavailable)
	if r.Method != http.MethodHead {
		_, _ = w.Write(document)
	}
}
