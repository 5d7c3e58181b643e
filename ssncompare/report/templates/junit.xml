<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="ssncompare" tests="{{ findings | length }}" failures="{{ findings | selectattr('fails') | list | length }}" errors="0">
    {% for finding in findings %}
    <testcase classname="{{ clean(finding.model) }}" name="{{ clean(finding.subject) }}">
      {% if finding.fails %}
      <failure type="{{ finding.outcome }}" message="{{ finding.outcome }}: {{ clean(finding.detail) }}">
        {{- clean(finding.subject) }}: {{ finding.outcome }}: {{ clean(finding.detail) }}
        {{- "\nTo accept the change: " ~ clean(accept) if accept -}}
      </failure>
      {% else %}
      <system-out>{{ finding.outcome }}: {{ clean(finding.detail) }}</system-out>
      {% endif %}
    </testcase>
    {% endfor %}
  </testsuite>
</testsuites>
