package s3xml

import (
	"encoding/binary"
	"encoding/xml"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3err"
)

type note struct {
	XMLName xml.Name `xml:"Note"`
	Text    string
}

func inUTF16(text string, order binary.AppendByteOrder) (b []byte) {
	for _, unit := range utf16.Encode([]rune("\uFEFF" + text)) {
		b = order.AppendUint16(b, unit)
	}
	return b
}

func TestDecodeTakesAnyNamespaceAndEncoding(t *testing.T) {
	const plain = "<Note>\r\n<Text>ü😀</Text></Note>\r\n"
	for _, document := range [][]byte{
		[]byte(plain), []byte("\uFEFF" + xml.Header + plain),
		[]byte(`<Note xmlns="` + Amazon + `"><Text>ü😀</Text></Note>`),
		[]byte(`<s:Note xmlns:s="other"><s:Text>ü😀</s:Text></s:Note><!-- end -->`),
		inUTF16(`<?xml version="1.0" encoding="UTF-16"?>`+plain, binary.LittleEndian), inUTF16(plain, binary.BigEndian),
	} {
		var got note
		if err := Decode(document, &got); err != nil || got.Text != "ü😀" {
			t.Errorf("%q: got %q, %v", document, got.Text, err)
		}
	}
}

func TestDecodeRefusesWhatIsMalformed(t *testing.T) {
	for _, document := range []string{
		"", "<Note>", "<Other/>", "<Note></Text>", "<Note/><Note/>", "<Note><Text>\xff</Text></Note>",
		`<!DOCTYPE Note [<!ENTITY e "text">]><Note><Text>&e;</Text></Note>`,
		`<?xml version="1.0" encoding="EBCDIC"?><Note/>`,
		"<Note>" + strings.Repeat("<a>", MaxDepth) + strings.Repeat("</a>", MaxDepth) + "</Note>",
		"<Note>" + strings.Repeat("<a/>", MaxElements) + "</Note>",
		`<Note b=">"` + strings.Repeat(` a=""`, MaxTagBytes/5) + "/>",
	} {
		if err := Decode([]byte(document), new(note)); err == nil || s3err.From(err).Code != s3err.MalformedXML {
			t.Errorf("%.60q: got %v", document, err)
		}
	}
}

type limit struct{ Days int }

type rule struct {
	limit
	Prefix *string
	And    *rule
	Tags   []struct{ Key string } `xml:"Tag"`
	Owner  string                 `xml:"Owner>ID"`
}

func TestAnElementRepeatsOnlyWhereThereIsAListOfIt(t *testing.T) {
	for content, repeated := range map[string]string{
		"<Prefix/><Tag><Key/></Tag><Tag><Key/></Tag><And><Prefix/></And><Other/><Other/>": "",
		"<Prefix><![CDATA[" + strings.Repeat("'", 2*MaxTagBytes) + "]]></Prefix>":         "",

		"<Prefix>logs/</Prefix><Tag/><Prefix/>":    "Prefix",
		`<Prefix/><s:Prefix xmlns:s="other"/>`:     "Prefix",
		"<Days>365</Days><Days>1</Days>":           "Days",
		"<Tag><Key/><Key/></Tag>":                  "Key",
		"<And><And><Prefix/><Prefix/></And></And>": "Prefix",
		"<Owner><ID/><ID/></Owner>":                "ID",
		"<Owner><ID/></Owner><Owner><ID/></Owner>": "Owner",
	} {
		var behindInterface any = new(rule)
		document := []byte("<Rule>" + content + "</Rule>")
		for _, err := range []error{Decode(document, new(rule)), Decode(document, &behindInterface)} {
			if (err == nil) != (repeated == "") || err != nil && !strings.Contains(err.Error(), "element "+repeated+" is repeated") {
				t.Errorf("%.80s: got %v", content, err)
			}
		}
	}
}

func FuzzTextStaysText(f *testing.F) {
	for _, text := range []string{"plain", "</Text><Text>&amp;]]>", "a\r\nb\t", "😀\xf0\x9f", "\x01\uFFFF"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var w Writer
		w.Begin("Note", Amazon)
		w.Text("Text", text)
		w.Close("Note")
		if !utf8.Valid(w.Bytes) || strings.Count(string(w.Bytes), "<") != 5 {
			t.Fatalf("%q is written as %q", text, w.Bytes)
		}
		if strings.ContainsFunc(text, func(c rune) bool { return c < ' ' && !strings.ContainsRune("\t\r\n", c) || c == 0xFFFE || c == 0xFFFF }) {
			return // XML 1.0 has no spelling for it
		}
		var got note
		if err := Decode(w.Bytes, &got); err != nil || got.Text != string([]rune(text)) {
			t.Fatalf("%q came back as %q, %v", text, got.Text, err)
		}
	})
}
