package audit

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

const (
	timeLayout    = "2006-01-02T15:04:05.000000"
	formatVersion = 10

	// maxText bounds a value, and so a line. Only a path through the mount is ever longer and legal.
	maxText          = 4096
	maxConfiguration = 1024
)

// line is a line in the making.
type line []byte

func begin(b []byte, now time.Time, result Result) line {
	// Faster than timeLayout, for which package time has no short cut.
	b = now.UTC().AppendFormat(b, time.RFC3339)
	dot := len(b) - 1
	b = strconv.AppendInt(b[:dot], int64(1e6+now.Nanosecond()/1e3), 10)
	b[dot] = '.'
	return line(append(b, " [AUDT:"...)).code("RSLT", string(cmp.Or(result, Success)))
}

func (l line) end(now time.Time, kind Type, module string, node uint32, trace uint64) line {
	if trace == 0 {
		trace = rand.Uint64() //nolint:gosec // it only has to differ from others
	}
	l = l.number32("AVER", formatVersion).number("ATIM", uint64(now.UnixMicro())).code("ATYP", string(kind))
	return append(l.number32("ANID", node).code("AMID", module).number("ATID", trace), "]\n"...)
}

func (l line) open(code, kind string) line { return append(append(append(l, '['), code...), kind...) }

func (l line) code(code, value string) line {
	return append(append(l.open(code, "(FC32):"), value...), ']')
}

func (l line) number(code string, n uint64) line {
	return append(strconv.AppendUint(l.open(code, "(UI64):"), n, 10), ']')
}

func (l line) number32(code string, n uint32) line {
	return append(strconv.AppendUint(l.open(code, "(UI32):"), uint64(n), 10), ']')
}

func (l line) address(code string, a netip.Addr) line {
	if !a.IsValid() {
		return l
	}
	return append(a.Unmap().WithZone("").AppendTo(l.open(code, `(IPAD):"`)), `"]`...)
}

func (l line) text(code, s string) line { return append(l.open(code, `(CSTR):"`).escape(s), `"]`...) }

func (l line) optional(code, s string) line {
	if s == "" {
		return l
	}
	return l.text(code, s)
}

// escape leaves nothing that could end the value or the line, or that a terminal would act on.
func (l line) escape(s string) line {
	s = s[:min(len(s), maxText)]
	plain := 0
	for i := 0; i < len(s); {
		if c := s[i]; c >= ' ' && c <= '~' && c != '"' && c != '\\' {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if size == 1 || !unicode.IsPrint(r) {
			l = append(l, s[plain:i]...)
			for _, c := range []byte(s[i : i+size]) {
				l = l.escapeByte(c)
			}
			plain = i + size
		}
		i += size
	}
	return append(l, s[plain:]...)
}

const hexDigits = "0123456789ABCDEF"

func (l line) escapeByte(c byte) line {
	switch c {
	case '"', '\\':
		return append(l, '\\', c)
	case '\n':
		return append(l, `\n`...)
	case '\r':
		return append(l, `\r`...)
	default:
		return append(l, '\\', 'x', hexDigits[c>>4], hexDigits[c&15])
	}
}

func (l line) hex(n uint64, digits string) line {
	for shift := 60; shift >= 0; shift -= 4 {
		l = append(l, digits[n>>shift&15])
	}
	return l
}

func (l line) version(v *record.Summary) line {
	if v == nil {
		return l
	}
	idCode := "DMRK"
	if !v.DeleteMarker {
		idCode = "VSID"
		l = append(l.open("CBID", "(UI64):0x").hex(uint64(v.Inode), hexDigits), ']')
		l = l.number("CSIZ", uint64(v.Size))
	}
	if v.Written == 0 {
		return l
	}
	if !v.Null {
		l = append(l.open(idCode, `(CSTR):"`).hex(uint64(v.ID()), "0123456789abcdef"), `"]`...)
	} else if v.DeleteMarker {
		l = l.text(idCode, "null")
	}
	return l.number("MTME", uint64(v.Written/1e3))
}

func (l line) caller(r *Request) line {
	if r.Mount != "" {
		l = l.text("MNTP", r.Mount).number32("MUID", r.UID).number32("MPID", r.PID)
	} else if r.Connection != 0 {
		l = l.number("CNID", r.Connection)
	}
	var account, name, user string
	if p := r.Principal; p != nil {
		account, name, user = p.Account, p.Tenant.Name, p.AuditName
	}
	l = l.address("SAIP", r.Source).address("TLIP", r.Proxy)
	return l.text("S3AI", account).text("SACC", name).text("S3AK", r.KeyHash).text("SUSR", user)
}

func (l line) target(r *Request) line {
	if r.Owner != nil {
		l = l.text("SBAI", string(r.Owner.ID)).text("SBAC", r.Owner.Name)
	}
	l = l.optional("S3BK", r.Bucket).optional("S3KY", r.Key).optional("S3SR", r.Subresource).optional("FROM", r.From)
	if r.Version == nil && r.Key != "" {
		l = l.number("CSIZ", uint64(max(r.Size, 0)))
	}
	return l.version(r.Version).optional("ULID", r.Upload).optional("RANG", r.Range)
}

func (l line) options(r *Request) line {
	l = l.optional("CNCH", r.Consistency)
	if r.BypassGovernance {
		l = l.text("HTRH", `{"x-amz-bypass-governance-retention":"true"}`)
	}
	if r.Retention.Mode != record.Unlocked {
		l = l.text("LKMD", r.Retention.Mode.String()).text("LKRU", r.Retention.Until.UTC().Format(time.RFC3339Nano))
	}
	l = l.optional("LKLH", [...]string{record.HoldOff: "OFF", record.HoldOn: "ON"}[r.LegalHold])
	return l.optional("SRCF", string(r.Configuration[:min(len(r.Configuration), maxConfiguration)]))
}
