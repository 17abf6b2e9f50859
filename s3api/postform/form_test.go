package postform

import (
	"encoding/base64"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

const contentType = "multipart/form-data; boundary=edge"

func body(conditions, file string, fields ...string) string {
	policy := base64.StdEncoding.EncodeToString([]byte(`{"expiration":"2030-01-01T00:00:00Z","conditions":[` + conditions + `]}`))
	var text strings.Builder
	for _, field := range append(fields, "policy="+policy) {
		name, value, _ := strings.Cut(field, "=")
		fmt.Fprintf(&text, "--edge\r\nContent-Disposition: form-data; name=%q\r\n\r\n%s\r\n", name, value)
	}
	return text.String() + "--edge\r\nContent-Disposition: form-data; name=\"file\"; filename=\"C:\\\\photos\\\\cat.jpg\"\r\n\r\n" + file + "\r\n--edge--\r\n"
}

// upload takes a form through all its checks, in the year given.
func upload(text string, year int) (key, file string, code s3err.Code) {
	f, err := Parse(strings.NewReader(text), contentType)
	if err == nil {
		err = f.Enforce("b", time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC))
	}
	var data []byte
	if err == nil {
		data, err = io.ReadAll(f)
	}
	if err != nil {
		return "", "", s3err.From(err).Code
	}
	return f.Field("key"), string(data), ""
}

const usual = `{"bucket":"b"},["starts-with","$key","in/"]`

func TestAFormIsHeldToItsPolicy(t *testing.T) {
	const images, sizes = usual + `,["starts-with","$Content-Type","image/"]`, usual + `,["content-length-range",2,"3"]`
	for name, c := range map[string]struct {
		body string
		want s3err.Code
	}{
		"all conditions hold":       {body(images, "x", "Key=in/k", "content-type=image/png", "x-ignore-me=1"), ""},
		"another bucket":            {body(`{"bucket":"c"},{"key":"k"}`, "x", "key=k", "bucket=c"), s3err.AccessDenied},
		"no condition on a bucket":  {body(`{"key":"k"}`, "x", "key=k"), s3err.AccessDenied},
		"a key outside its prefix":  {body(usual, "x", "key=out/k"), s3err.AccessDenied},
		"a field with no condition": {body(usual, "x", "key=in/k", "acl=public-read"), s3err.AccessDenied},
		"a second content type":     {body(images, "x", "key=in/k", "content-type=image/png,text/html"), s3err.AccessDenied},
		"a field given twice":       {body(usual, "x", "key=in/k", "KEY=out/k"), s3err.InvalidArgument},
		"no key":                    {body(usual, "x"), s3err.InvalidArgument},
		"a small file":              {body(sizes, "x", "key=in/k"), s3err.EntityTooSmall},
		"the largest file":          {body(sizes, "xyz", "key=in/k"), ""},
		"a large file":              {body(sizes, "wxyz", "key=in/k"), s3err.EntityTooLarge},
		"an unknown operator":       {body(`["like","$key","k"]`, "x", "key=k"), s3err.InvalidPolicyDocument},
		"endless fields":            {body(usual, "x", "key="+strings.Repeat("k", 2*MaxFieldsBytes)), s3err.MaxPostPreDataLengthExceeded},
		"a file that is cut short":  {strings.TrimSuffix(body(usual, "x", "key=in/k"), "\r\n--edge--\r\n"), s3err.MalformedPOSTRequest},
	} {
		if _, _, got := upload(c.body, 2029); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
	if _, _, got := upload(body(usual, "x", "key=in/k"), 2030); got != s3err.AccessDenied {
		t.Errorf("an expired policy: got %q", got)
	}
}

func TestTheFileIsStreamedAndNamesTheKey(t *testing.T) {
	large := strings.Repeat("\r\n--edg", MaxFieldsBytes)
	if key, file, code := upload(body(usual, large, "key=in/${filename}"), 2029); key != "in/cat.jpg" || file != large || code != "" {
		t.Fatalf("got the key %q, %d bytes, %q", key, len(file), code)
	}
}

func FuzzNoFormIsTheServersFault(f *testing.F) {
	good := body(usual, "file", "key=in/${filename}")
	for _, text := range []string{good, good[:len(good)/2], "", "--edge--", body("[]", ""), body(`null,["eq",1,{}]`, "", "key=k")} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key, _, code := upload(text, 2029); code == s3err.InternalError || code == "" && key == "" {
			t.Fatalf("got the key %q and the code %q", key, code)
		}
	})
}

func FuzzOnlyAConditionAdmitsAField(f *testing.F) {
	for _, conditions := range []string{usual, `{"bucket":"b","key":"in/k"}`, `["eq","$key","\$"]`, `["content-length-range",-1,1e3]`} {
		f.Add(conditions)
	}
	f.Fuzz(func(t *testing.T, conditions string) {
		_, _, code := upload(body(conditions, "x", "key=in/k", "acl=public-read"), 2029)
		if code == s3err.InternalError || code == "" && !strings.Contains(strings.ToLower(conditions), "acl") && !strings.Contains(conditions, `\u`) {
			t.Fatalf("got the code %q", code)
		}
	})
}
