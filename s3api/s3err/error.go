// Package s3err holds the errors of the S3 protocol, and the one table that maps the core's faults to them.
package s3err

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// Error is a refusal as the client sees it.
type Error struct {
	Status  int
	Code    Code
	Message string
	Details []Detail
}

// Detail is a further element of the error document.
type Detail struct{ Name, Value string }

// New returns an error with this code and the code's own status.
func (c Code) New(message string) *Error {
	return &Error{Status: c.Status(), Code: c, Message: message}
}

// Newf is New with a formatted message.
func (c Code) Newf(format string, args ...any) *Error {
	return c.New(fmt.Sprintf(format, args...))
}

// With adds an element to the error document and returns e.
func (e *Error) With(name, value string) *Error {
	e.Details = append(e.Details, Detail{name, value})
	return e
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Message }

// From returns the answer to give for err. The text of an error that has no code stays out of the
// answer, since it may name paths and drives.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	kind := fault.CodeOf(err)
	if kind == fault.Internal && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)) {
		return RequestTimeout.New("The connection ended before the request was served.")
	}
	code, message := translate(kind)
	if e, ok := errors.AsType[*fault.Error](err); ok && code != InternalError && e.Message != "" {
		message = e.Message
	}
	return code.New(message)
}
