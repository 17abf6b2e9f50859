package s3xml

import (
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// The limits of a request's document. An element or an attribute takes many times its length in memory.
const (
	MaxDepth    = 32
	MaxElements = 100_000
	MaxTagBytes = 4096 // a tag, with its attributes
)

// Decode reads a document into v, as encoding/xml does, whatever its namespace. It takes UTF-8, with or
// without a byte-order mark, and UTF-16 with one. An element may repeat only where v has a slice for it.
// Every failure is a MalformedXML that names the cause.
func Decode[Document any](document []byte, v *Document) error {
	document = toUTF8(document)
	source := xml.NewDecoder(bytes.NewReader(document))
	source.CharsetReader = func(charset string, input io.Reader) (io.Reader, error) {
		if name := strings.ToLower(charset); strings.HasPrefix(name, "utf") || name == "us-ascii" {
			return input, nil
		}
		return nil, errors.New("save the document as UTF-8")
	}
	tokens := &boundedTokens{source: source, document: document, root: shapeOf(reflect.ValueOf(v))}
	err := xml.NewTokenDecoder(tokens).Decode(v)
	if errors.Is(err, io.EOF) {
		return s3err.MalformedXML.New("The request needs an XML body.")
	}
	if err == nil {
		err = tokens.expectEnd()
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
	source   *xml.Decoder
	document []byte
	root     shape
	open     []element
	elements int
}

// element is one whose end is yet to come.
type element struct {
	shape
	seen []string // the children that may not come again
}

func (b *boundedTokens) Token() (xml.Token, error) {
	if startsWithLongTag(b.document[b.source.InputOffset():]) {
		return nil, fmt.Errorf("a tag has over %d bytes", MaxTagBytes)
	}
	// Raw tokens, because the decoder that reads them resolves namespaces and matches the tags.
	token, err := b.source.RawToken()
	switch token := token.(type) {
	case xml.StartElement:
		if err := b.enter(token.Name.Local); err != nil {
			return nil, err
		}
	case xml.EndElement:
		b.open = b.open[:max(len(b.open)-1, 0)]
	}
	return token, err
}

func startsWithLongTag(text []byte) bool {
	if len(text) <= MaxTagBytes || text[0] != '<' || text[1] == '!' {
		return false
	}
	var quote byte
	for _, c := range text[:MaxTagBytes] {
		switch {
		case quote == 0 && c == '>':
			return false
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case c == quote:
			quote = 0
		}
	}
	return true
}

func (b *boundedTokens) enter(name string) error {
	switch b.elements++; {
	case b.elements > MaxElements:
		return fmt.Errorf("there are over %d elements", MaxElements)
	case len(b.open) == MaxDepth:
		return errors.New("elements nest too deeply")
	case len(b.open) == 0:
		b.open = append(b.open, element{shape: b.root})
		return nil
	}
	parent := &b.open[len(b.open)-1]
	child, known := parent.shape[name]
	if slices.Contains(parent.seen, name) {
		return fmt.Errorf("the element %s is repeated where there can be only one", name)
	}
	if known && !child.repeats {
		parent.seen = append(parent.seen, name)
	}
	b.open = append(b.open, element{shape: child.shape})
	return nil
}

func (b *boundedTokens) expectEnd() error {
	for {
		token, err := b.Token()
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
