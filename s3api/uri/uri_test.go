package uri

import (
	"net/url"
	"slices"
	"strings"
	"testing"
)

func TestTargetKeepsTheKeyAsItWasSent(t *testing.T) {
	domains := []string{"example.com", "s3.example.com"}
	for _, c := range []struct{ host, target, bucket, key string }{
		{"10.0.0.1:9000", "/", "", ""},
		{"10.0.0.1", "/b/", "b", ""},
		{"10.0.0.1", "/b//lead", "b", "/lead"},
		{"10.0.0.1", "/b/a/../c/./", "b", "a/../c/./"},
		{"10.0.0.1", "/b/https://x", "b", "https://x"},
		{"10.0.0.1", "/b/a+b%20c%2520%3F?acl", "b", "a+b c%20?"},
		{"10.0.0.1", "http://10.0.0.1/b/k", "b", "k"},
		{"s3.example.com", "/b/k", "b", "k"},
		{"Dotted.Name.S3.example.com.:443", "/b/k", "dotted.name", "b/k"},
		{"notexample.com", "/b/k", "b", "k"},
	} {
		var got Target
		if err := got.Parse(c.target, c.host, domains); err != nil || got.Bucket != c.bucket || got.Key != c.key {
			t.Errorf("%s %s: bucket %q, key %q, %v; want %q, %q", c.host, c.target, got.Bucket, got.Key, err, c.bucket, c.key)
		}
	}
}

func TestMalformedTargetsAreRefused(t *testing.T) {
	for _, target := range []string{"*", "//key", "/b/%zz", "/b?a=%", "/b?" + strings.Repeat("a&", MaxParameters+1)} {
		if err := new(Target).Parse(target, "host", nil); err == nil {
			t.Errorf("%.40q was accepted", target)
		}
	}
}

func TestQueryDropsNothing(t *testing.T) {
	got, err := AppendQuery(nil, "a=1;2&acl&&a=x+y%2B")
	if want := (Query{{"a", "1;2"}, {"acl", ""}, {"a", "x y+"}}); err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func TestSourceTellsAVersionFromAKeyThatLooksLikeOne(t *testing.T) {
	for value, want := range map[string]Source{
		"/b/a%3FversionId=1":  {Path: "b/a?versionId=1"},
		"b/a+b?versionId=abc": {"b/a+b", "abc", true},
	} {
		if got, err := ParseSource(value); got != want || err != nil {
			t.Errorf("%q: got %+v, %v", value, got, err)
		}
	}
}

func FuzzAnyKeySurvivesEscaping(f *testing.F) {
	for _, key := range []string{"k", "/a//b/..", "a b+c?d#e%", "ü\x00\xff"} {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, key string) {
		var got Target
		target := string(AppendComponent(append(AppendPath([]byte("/b/"), key), "?prefix="...), key))
		if err := got.Parse(target, "host", nil); err != nil || got.Key != key || got.Query.Get("prefix") != key {
			t.Fatalf("%q came back as %+v, %v", key, got, err)
		}
		if want := strings.ReplaceAll(url.QueryEscape(key), "+", "%20"); string(AppendComponent(nil, key)) != want {
			t.Fatalf("%q is escaped as %q, want %q", key, AppendComponent(nil, key), want)
		}
	})
}
