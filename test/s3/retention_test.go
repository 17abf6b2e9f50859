package s3

import (
	"fmt"
	"testing"
	"time"

	"github.com/basaltstore/basalt/test/harness"
)

func TestVersioning(t *testing.T) {
	d, c := serve(t, harness.Options{})
	c.ok("GET /bkt?versioning", "").says("Status")
	c.ok("PUT /bkt/k", "before").has("X-Amz-Version-Id: ")
	c.setVersioning("bkt", "On").is(400, "MalformedXML")
	c.setVersioning("bkt", "Enabled").is(200, "")
	one := c.ok("PUT /bkt/k", "one").version()
	marker := c.ok("DELETE /bkt/k", "").has("X-Amz-Delete-Marker: true").version()

	d.Kill()
	d.Start()
	c = newCaller(t, d)
	c.do("GET /bkt/k", "").is(404, "NoSuchKey").has("X-Amz-Delete-Marker: true", "X-Amz-Version-Id: "+marker)
	c.do("GET /bkt/k?versionId="+marker, "").is(405, "MethodNotAllowed").has("X-Amz-Delete-Marker: true")
	c.do("GET /bkt/k?tagging", "").is(405, "MethodNotAllowed").has("X-Amz-Delete-Marker: true")
	c.do("PUT /bkt/copy", "", "X-Amz-Copy-Source: bkt/k?versionId="+marker).is(400, "InvalidRequest")
	c.holds("/bkt/k?versionId=null", "before").has("X-Amz-Version-Id: null")
	c.ok("GET /bkt?versions", "").says("VersionId", marker, one, "null").says("IsLatest", "true", "false", "false")
	c.ok("GET /bkt?versions&max-keys=1&key-marker=k&version-id-marker="+marker, "").says("Version/VersionId", one).says("IsLatest", "false")
	c.do("DELETE /bkt", "").is(409, "BucketNotEmpty")
	c.ok("DELETE /bkt/k?versionId="+marker, "").has("X-Amz-Delete-Marker: true")
	c.holds("/bkt/k", "one").has("X-Amz-Version-Id: " + one)

	c.setVersioning("bkt", "Suspended").is(200, "")
	c.ok("PUT /bkt/k", "suspended")
	c.ok("GET /bkt?versions", "").says("VersionId", "null", one)
	c.ok("DELETE /bkt/k", "").has("X-Amz-Version-Id: null")
	c.ok("PUT /bkt/k", "", "X-Amz-Copy-Source: bkt/k?versionId="+one).has("X-Amz-Copy-Source-Version-Id: " + one)
	c.ok("DELETE /bkt/k?versionId="+one, "")
	c.do("GET /bkt/k?versionId="+one, "").is(404, "NoSuchVersion")
	c.holds("/bkt/k", "one")
}

func TestObjectLock(t *testing.T) {
	_, c := serve(t, harness.Options{})
	const bypass = "X-Amz-Bypass-Governance-Retention: true"
	in := func(days int) string {
		return time.Now().UTC().AddDate(0, 0, days).Format("2006-01-02") + "T01:02:03.456Z"
	}
	lock := func(mode string) []string {
		return []string{"X-Amz-Object-Lock-Mode: " + mode, "X-Amz-Object-Lock-Retain-Until-Date: " + in(9), checksumHeader("CRC32", "kept")}
	}
	retain := func(target, mode string, days int, headers ...string) answer {
		return c.do("PUT "+target+"&retention", "<Retention><Mode>"+mode+"</Mode><RetainUntilDate>"+in(days)+"</RetainUntilDate></Retention>", headers...)
	}
	configure := func(period string) answer {
		return c.do("PUT /bkt?object-lock", "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>"+
			"<Rule><DefaultRetention><Mode>GOVERNANCE</Mode>"+period+"</DefaultRetention></Rule></ObjectLockConfiguration>")
	}
	c.do("PUT /bkt/k", "kept", lock("GOVERNANCE")...).is(400, "InvalidRequest")
	configure("<Days>2</Days>").is(409, "InvalidBucketState")
	c.setVersioning("bkt", "Enabled").is(200, "")
	configure("<Years>101</Years>").is(400, "InvalidArgument")
	configure("<Days>2</Days>").is(200, "")
	c.ok("GET /bkt?object-lock", "").says("DefaultRetention/Days", "2")
	c.setVersioning("bkt", "Suspended").is(409, "InvalidBucketState")
	c.do("PUT /bkt/k", "kept", lock("COMPLIANCE")[:2]...).is(400, "InvalidRequest")

	strict := "/bkt/k?versionId=" + c.ok("PUT /bkt/k", "kept", lock("COMPLIANCE")...).version()
	byDefault := "/bkt/k?versionId=" + c.ok("PUT /bkt/k", "on top").version()
	c.ok("DELETE /bkt/k", "").has("X-Amz-Delete-Marker: true")
	c.holds(strict, "kept").has(lock("COMPLIANCE")[:2]...)
	c.do("DELETE "+strict, "", bypass).is(403, "AccessDenied")
	retain(strict, "COMPLIANCE", 5, bypass).is(403, "AccessDenied")
	retain(strict, "GOVERNANCE", 20, bypass).is(403, "AccessDenied")
	retain(strict, "COMPLIANCE", 365*500).is(200, "")
	c.ok("GET "+strict+"&retention", "").says("RetainUntilDate", in(365*500))

	c.do("DELETE "+byDefault, "").is(403, "AccessDenied")
	retain(byDefault, "GOVERNANCE", -2, bypass).is(400, "InvalidArgument")
	c.ok("PUT "+byDefault+"&legal-hold", "<LegalHold><Status>ON</Status></LegalHold>")
	c.do("DELETE "+byDefault, "", bypass).is(403, "AccessDenied")
	c.ok("PUT "+byDefault+"&legal-hold", "<LegalHold><Status>OFF</Status></LegalHold>")
	c.ok("GET "+byDefault+"&legal-hold", "").says("Status", "OFF")
	c.ok("DELETE "+byDefault, "", bypass)
}

func TestLegacyCompliance(t *testing.T) {
	d, c := serve(t, harness.Options{})
	settings := func(minutes int, hold bool) string {
		return fmt.Sprintf("<SGCompliance><RetentionPeriodMinutes>%d</RetentionPeriodMinutes><LegalHold>%v</LegalHold>"+
			"<AutoDelete>false</AutoDelete></SGCompliance>", minutes, hold)
	}
	creation := "<CreateBucketConfiguration>" + settings(600, false) + "</CreateBucketConfiguration>"
	c.do("PUT /old", creation).is(400, "InvalidRequest")
	d.Options.S3 = "allow_legacy_compliance = true"
	d.Reload()
	c.ok("PUT /old", creation)

	const compliance = "?x-ntap-sg-compliance"
	c.do("GET /bkt"+compliance, "").is(404, "XNoSuchBucketCompliance")
	c.do("PUT /bkt"+compliance, settings(600, false)).is(404, "XNoSuchBucketCompliance")
	c.do("PUT /old"+compliance, settings(599, false)).is(400, "InvalidRequest")
	c.do("PUT /old"+compliance, "<SGCompliance><LegalHold>true</LegalHold></SGCompliance>").is(400, "MalformedXML")
	c.ok("PUT /old"+compliance, settings(601, true))
	c.ok("GET /old"+compliance, "").says("RetentionPeriodMinutes", "601").says("LegalHold", "true").says("AutoDelete", "false")

	c.ok("PUT /old/k", "kept")
	c.do("PUT /old/k", "other").is(403, "XComplianceConflict")
	c.do("DELETE /old/k", "").is(403, "XComplianceConflict")
	c.do("PUT /old/k", "more", "X-Amz-Write-Offset-Bytes: 4").is(403, "XComplianceConflict")
	c.do("PUT /old/new?renameObject", "", "X-Amz-Rename-Source: k").is(403, "XComplianceConflict")
	c.do("PUT /old/new", "", "X-Amz-Storage-Class: REDUCED_REDUNDANCY").is(400, "XComplianceReducedRedundancyForbidden")
	c.do("PUT /old/new", "", "X-Amz-Meta-Creation-Time: 1").is(400, "InvalidRequest")
	c.setVersioning("old", "Enabled").is(409, "InvalidBucketState")
	c.holds("/old/k", "kept")
}
