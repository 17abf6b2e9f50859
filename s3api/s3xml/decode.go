package s3xml

import (
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"unicode/utf16"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// MaxDepth is how deeply a request's elements may nest.
const MaxDepth = 32

// Decode reads a document into v, as encoding/xml does, whatever its namespace. It takes UTF-8, with or
// without a byte-order mark, and UTF-16 with one. Every failure is a MalformedXML that names the cause.
func Decode[Document any](document []byte, v *Document) error {
	source := xml.NewDecoder(bytes.NewReader(toUTF8(document)))
	source.CharsetReader = func(charset string, input io.Reader) (io.Reader, error) {
		if name := strings.ToLower(charset); strings.HasPrefix(name, "utf") || name == "us-ascii" {
			return input, nil
		}
		return nil, errors.New("save the document as UTF-8")
	}
	tokens := &boundedTokens{source: source}
	err := xml.NewTokenDecoder(tokens).Decode(v)
	if errors.Is(err, io.EOF) {
		return s3err.MalformedXML.New("The request needs an XML body.")
	}
	if err == nil {
		err = expectEnd(source)
	}
	if err != nil {
		return s3err.MalformedXML.Newf("The XML is malformed or doesn't fit the schema: %.200s.", err)
	}
	return nil
}

// Encode returns v as a document in the namespace given.
func Encode[Document any](v Document, namespace string) ([]byte, error) {
	body, err := xml.Marshal(v)
	if err != nil {
		return nil, err
	}
	document := []byte(xml.Header)
	if end := bytes.IndexByte(body, '>'); end > 0 && !bytes.Contains(body[:end], []byte(" xmlns=")) {
		document = append(append(document, body[:end]...), ` xmlns="`+namespace+`"`...)
		body = body[end:]
	}
	return append(document, body...), nil
}

type boundedTokens struct {
	source *xml.Decoder
	depth  int
}

func (b *boundedTokens) Token() (xml.Token, error) {
	// Raw tokens, because the decoder that reads them resolves namespaces and matches the tags.
	token, err := b.source.RawToken()
	switch token.(type) {
	case xml.StartElement:
		if b.depth++; b.depth > MaxDepth {
			return nil, errors.New("elements nest too deeply")
		}
	case xml.EndElement:
		b.depth--
	}
	return token, err
}

func expectEnd(source *xml.Decoder) error {
	for {
		token, err := source.RawToken()
		if errors.Is(err, io.EOF) {
			return nil
		}
		text, isText := token.(xml.CharData)
		if _, isComment := token.(xml.Comment); !isComment && (!isText || len(bytes.TrimSpace(text)) > 0) {
			return errors.New("something follows the root element")
		}
	}
}

func toUTF8(document []byte) []byte {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(document, []byte{0xFF, 0xFE}):
		order = binary.LittleEndian
	case bytes.HasPrefix(document, []byte{0xFE, 0xFF}):
		order = binary.BigEndian
	default:
		return bytes.TrimPrefix(document, []byte("\uFEFF"))
	}
	units := make([]uint16, 0, len(document)/2)
	for i := 2; i+1 < len(document); i += 2 {
		units = append(units, order.Uint16(document[i:]))
	}
	return []byte(string(utf16.Decode(units)))
}
