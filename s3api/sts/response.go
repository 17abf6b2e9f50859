package sts

import (
	"cmp"
	"net/http"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// begin opens the envelope that every answer has, and end closes it.
func (c *Call) begin(w *s3xml.Writer) {
	w.Begin(string(c.Action)+"Response", namespace)
	w.Open(string(c.Action) + "Result")
}

func (c *Call) end(w *s3xml.Writer) {
	w.Close(string(c.Action) + "Result")
	w.Open("ResponseMetadata")
	w.Text("RequestId", c.RequestID)
	w.Close("ResponseMetadata")
	w.Close(string(c.Action) + "Response")
}

func (c *Call) writeSession(w *s3xml.Writer, session *identity.Session) {
	w.Open("Credentials")
	w.Text("AccessKeyId", session.Access)
	w.Text("SecretAccessKey", session.Secret)
	w.Text("SessionToken", session.Token)
	w.Time("Expiration", session.Expires)
	w.Close("Credentials")
	w.Open("AssumedRoleUser")
	w.Text("Arn", session.Principal.ARN())
	w.Text("AssumedRoleId", cmp.Or(session.Principal.RoleSession, session.Access+":"+c.Parameters.Get("RoleSessionName")))
	w.Close("AssumedRoleUser")
}

// WriteError writes a refusal in the envelope that STS clients expect, which differs from S3's.
func WriteError(w *s3xml.Writer, refusal *s3err.Error, requestID string) {
	party := "Sender"
	if refusal.Status >= http.StatusInternalServerError {
		party = "Receiver"
	}
	w.Begin("ErrorResponse", namespace)
	w.Open("Error")
	w.Text("Type", party)
	w.Text("Code", string(refusal.Code))
	w.Text("Message", refusal.Message)
	w.Close("Error")
	w.Text("RequestId", requestID)
	w.Close("ErrorResponse")
}
