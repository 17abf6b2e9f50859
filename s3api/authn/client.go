package authn

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Client is where a request comes from, and how it travelled.
type Client struct {
	// Address is zero if it is unknown, and then matches no policy's condition.
	Address netip.Addr
	// Proxy is the trusted proxy that passed the request on, or zero.
	Proxy      netip.Addr
	Secure     bool   // the client used TLS, to the appliance or to a trusted proxy
	TLSVersion uint16 // zero if unknown
}

// ClientOf describes a request's sender. It believes X-Forwarded-For and
// X-Forwarded-Proto only if the connection comes from a trusted proxy.
func ClientOf(r *http.Request, trustedProxies []netip.Prefix) Client {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	c := Client{Address: peer.Addr().Unmap()}
	if r.TLS != nil {
		c.Secure, c.TLSVersion = true, r.TLS.Version
	}
	if !contains(trustedProxies, c.Address) {
		return c
	}
	c.Proxy = c.Address
	// A proxy may add its line to one that the client sent, so all must agree.
	if schemes := words(r.Header["X-Forwarded-Proto"]); len(schemes) > 0 {
		plain := slices.ContainsFunc(schemes, func(scheme string) bool { return !strings.EqualFold(scheme, "https") })
		c.Secure, c.TLSVersion = !plain, 0
	}
	// Each proxy appends its peer, so the list is true only from the right, as far as the proxies are trusted.
	for _, hop := range slices.Backward(words(r.Header["X-Forwarded-For"])) {
		c.Address = parseHop(hop)
		if !contains(trustedProxies, c.Address) {
			break
		}
	}
	return c
}

// parseHop returns the zero address for a hop that the proxy calls unknown.
func parseHop(hop string) netip.Addr {
	if withPort, err := netip.ParseAddrPort(hop); err == nil {
		return withPort.Addr().Unmap()
	}
	address, _ := netip.ParseAddr(hop)
	return address.Unmap()
}

func contains(networks []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(address) })
}

// words splits the lines of a header at commas and spaces.
func words(lines []string) []string {
	return strings.FieldsFunc(strings.Join(lines, ","), func(c rune) bool { return c == ',' || c == ' ' })
}
