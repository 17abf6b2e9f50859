package uri

// AppendPath appends s with every byte escaped but slashes and RFC 3986's unreserved characters.
// That is the form of a signed path, and of a key under encoding-type=url.
func AppendPath[Text string | []byte](b []byte, s Text) []byte { return appendEscaped(b, s, true) }

// AppendComponent is AppendPath, but escapes slashes too.
func AppendComponent(b []byte, s string) []byte { return appendEscaped(b, s, false) }

func appendEscaped[Text string | []byte](b []byte, s Text, keepSlash bool) []byte {
	const digits = "0123456789ABCDEF"
	start := 0
	for i := range len(s) {
		c := s[i]
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || 'A' <= c && c <= 'Z' ||
			c == '-' || c == '.' || c == '_' || c == '~' || c == '/' && keepSlash {
			continue
		}
		b = append(append(b, s[start:i]...), '%', digits[c>>4], digits[c&15])
		start = i + 1
	}
	return append(b, s[start:]...)
}
