package cors

import (
	"net/http"
	"slices"
	"testing"
)

func rules(inner ...string) []byte {
	document := "<CORSConfiguration>"
	for _, rule := range inner {
		document += "<CORSRule>" + rule + "</CORSRule>"
	}
	return []byte(document + "</CORSConfiguration>")
}

const anyGet = "<AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod>"

func TestTheFirstRuleThatAdmitsAnswers(t *testing.T) {
	c, err := Parse(rules("<AllowedOrigin>https://*.example.com</AllowedOrigin><AllowedMethod>PUT</AllowedMethod>"+
		"<AllowedMethod>GET</AllowedMethod><AllowedHeader>X-Amz-*</AllowedHeader>", anyGet))
	if err != nil {
		t.Fatal(err)
	}
	for _, tc := range []struct {
		Request
		want string
	}{
		{Request{"https://a.example.com", "GET", nil}, "https://a.example.com"},
		{Request{"https://a.example.com", "PUT", []string{"x-amz-acl"}}, "https://a.example.com"},
		{Request{"https://a.example.com", "PUT", []string{"x-amz-acl", "range"}}, ""},
		{Request{"https://a.example.com", "PUT", slices.Repeat([]string{"x-amz-acl"}, MaxAsked+1)}, ""},
		{Request{"https://a.example.com.test", "PUT", nil}, ""},
		{Request{"https://example.com", "GET", nil}, "*"},
		{Request{"https://a.example.com", "DELETE", nil}, ""},
	} {
		h := http.Header{}
		if admitted := c.Answer(tc.Request, h); admitted != (tc.want != "") || h.Get("Access-Control-Allow-Origin") != tc.want {
			t.Errorf("%+v: admitted %v with %v, want the origin %q", tc.Request, admitted, h, tc.want)
		}
		if h.Get("Access-Control-Allow-Origin") == "*" && h.Get("Access-Control-Allow-Credentials") != "" {
			t.Errorf("%+v: any origin may send credentials", tc.Request)
		}
	}
}

func TestInvalidRulesAreRefused(t *testing.T) {
	for _, document := range [][]byte{
		rules(), rules("<AllowedOrigin>*</AllowedOrigin>"), rules(anyGet + "<AllowedMethod>PATCH</AllowedMethod>"),
		rules(anyGet + "<AllowedOrigin>*.*</AllowedOrigin>"), rules(anyGet + "<ExposeHeader>a&#10;b: c</ExposeHeader>"),
	} {
		if _, err := Parse(document); err == nil {
			t.Errorf("%s was accepted", document)
		}
	}
}
