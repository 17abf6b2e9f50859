// Package postform reads a browser's upload form and holds it to its policy.
package postform

import (
	"errors"
	"io"
	"math"
	"mime"
	"mime/multipart"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// Limits on what comes before the file.
const (
	MaxFields      = 256
	MaxFieldsBytes = 64 << 10
)

// readAhead is how far mime/multipart may read beyond what it has handed out.
const readAhead = 4096

// Form is a form that has been read as far as its file. Fields after the file are ignored.
type Form struct {
	Fields map[string]string // by name in lower case; ${filename} in the key is replaced

	file             io.Reader
	size             int64
	minSize, maxSize int64
}

// Parse reads the fields of a multipart/form-data body.
func Parse(body io.Reader, contentType string) (*Form, error) {
	kind, parameters, err := mime.ParseMediaType(contentType)
	if err != nil || kind != "multipart/form-data" {
		return nil, s3err.PreconditionFailed.New("A POST to a bucket must be multipart/form-data.")
	}
	limited := &io.LimitedReader{R: body, N: MaxFieldsBytes + readAhead}
	f := &Form{Fields: map[string]string{}, maxSize: math.MaxInt64}
	if err := f.readFields(multipart.NewReader(limited, parameters["boundary"])); err != nil {
		if limited.N == 0 {
			return nil, tooManyFields()
		}
		return nil, malformed(err)
	}
	limited.N = math.MaxInt64
	return f, nil
}

func (f *Form) readFields(parts *multipart.Reader) error {
	for range MaxFields + 1 {
		part, err := parts.NextRawPart()
		if errors.Is(err, io.EOF) {
			return s3err.InvalidArgument.New("The form has no field named file.")
		} else if err != nil {
			return err
		}
		name := strings.ToLower(part.FormName())
		if name == "file" {
			return f.startFile(part)
		}
		value, err := io.ReadAll(part)
		if err != nil {
			return err
		}
		if _, repeated := f.Fields[name]; repeated {
			return s3err.InvalidArgument.Newf("The form has the field %q twice.", name)
		}
		f.Fields[name] = string(value)
	}
	return tooManyFields()
}

func (f *Form) startFile(part *multipart.Part) error {
	// Old browsers send the whole Windows path.
	name := part.FileName()
	name = name[strings.LastIndexByte(name, '\\')+1:]
	if strings.Count(f.Fields["key"], "${filename}")*len(name) > MaxFieldsBytes {
		return tooManyFields()
	}
	f.Fields["key"] = strings.ReplaceAll(f.Fields["key"], "${filename}", name)
	if f.Fields["key"] == "" {
		return s3err.InvalidArgument.New("The form needs a field named key, before the file.")
	}
	f.file = part
	return nil
}

// Field returns a field's value by its name in lower case, or "".
func (f *Form) Field(name string) string { return f.Fields[name] }

// Read gives the file's bytes. It fails, instead of ending, if their number is outside the policy's range.
func (f *Form) Read(p []byte) (int, error) {
	n, err := f.file.Read(p)
	f.size += int64(n)
	switch {
	case f.size > f.maxSize:
		return n, s3err.EntityTooLarge.Newf("The policy allows a file of %d bytes at most.", f.maxSize)
	case err == nil:
		return n, nil
	case !errors.Is(err, io.EOF):
		return n, malformed(err)
	case f.size < f.minSize:
		return n, s3err.EntityTooSmall.Newf("The policy demands a file of %d bytes at least.", f.minSize)
	default:
		return n, io.EOF
	}
}

func tooManyFields() error {
	return s3err.MaxPostPreDataLengthExceeded.Newf("A form may have %d fields and %d bytes before its file.", MaxFields, MaxFieldsBytes)
}

func malformed(err error) error {
	if refusal, ok := errors.AsType[*s3err.Error](err); ok {
		return refusal
	}
	return s3err.MalformedPOSTRequest.New("The body isn't well-formed multipart/form-data.")
}
