package authn

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"
)

func proxies() []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")} }

func TestOnlyTrustedProxiesNameTheClient(t *testing.T) {
	for _, c := range []struct {
		peer, forwarded, want string
		proxied               bool
	}{
		{"192.0.2.1:1", "198.51.100.7", "192.0.2.1", false},
		{"10.0.0.1:1", "", "10.0.0.1", true},
		{"10.0.0.1:1", "10.9.9.9, 198.51.100.7:443, 10.0.0.2", "198.51.100.7", true},
		{"[::ffff:10.0.0.1]:1", "2001:db8::1", "2001:db8::1", true},
		{"10.0.0.1:1", "198.51.100.7, unknown", "invalid IP", true},
	} {
		in := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": {c.forwarded}, "X-Forwarded-Proto": {"https"}}}
		got := ClientOf(in, proxies())
		if got.Address.String() != c.want || got.Secure != c.proxied || got.Proxy.IsValid() != c.proxied {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}

func TestAClientCannotOutvoteItsProxyOnTheScheme(t *testing.T) {
	for lines, secure := range map[string]bool{"https\nhttp": false, "http\nhttps": false, "https, https": true} {
		in := &http.Request{RemoteAddr: "10.0.0.1:1", Header: http.Header{"X-Forwarded-Proto": strings.Split(lines, "\n")}}
		if got := ClientOf(in, proxies()); got.Secure != secure {
			t.Errorf("%q: secure is %v", lines, got.Secure)
		}
	}
}
