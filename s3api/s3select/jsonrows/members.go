package jsonrows

// members divides an object or an array that the decoder has found valid.
type members struct {
	rest  []byte // from after the opening bracket
	named bool
}

// next returns a nil member at the end. The name is still quoted.
func (m *members) next() (name, member []byte) {
	if member = m.value(); m.named && member != nil {
		return member, m.value()
	}
	return nil, member
}

func (m *members) value() []byte {
	b := m.rest
	for b[0] <= ' ' || b[0] == ',' || b[0] == ':' {
		b = b[1:]
	}
	n := 0
	switch b[0] {
	case '}', ']':
		return nil
	case '"':
		n = stringLength(b)
	case '{', '[':
		n = structureLength(b)
	default:
		for b[n] > ' ' && b[n] != ',' && b[n] != '}' && b[n] != ']' {
			n++
		}
	}
	m.rest = b[n:]
	return b[:n]
}

func stringLength(b []byte) int {
	n := 1
	for ; b[n] != '"'; n++ {
		if b[n] == '\\' {
			n++
		}
	}
	return n + 1
}

func structureLength(b []byte) int {
	for n, depth := 0, 0; ; n++ {
		switch b[n] {
		case '"':
			n += stringLength(b[n:]) - 1
		case '{', '[':
			depth++
		case '}', ']':
			if depth--; depth == 0 {
				return n + 1
			}
		}
	}
}

// appendCompact appends valid JSON without the space between its tokens.
func appendCompact(out, b []byte) []byte {
	for len(b) > 0 {
		n := 1
		if b[0] == '"' {
			n = stringLength(b)
		}
		if b[0] > ' ' {
			out = append(out, b[:n]...)
		}
		b = b[n:]
	}
	return out
}
