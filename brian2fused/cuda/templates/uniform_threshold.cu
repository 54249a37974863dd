{# An event that happens to all of a group or to none. It takes one launch and no atomics, where others take two. #}
{# USES_VARIABLES { N } #}
{% extends 'common_group.cu' %}

{% block kernel_maincode %}
    {% set events = get_array_name(eventspace_variable) %}
    {{scalar_code|autoindent}}
    {
        {{vector_code|autoindent}}
        {{events}}[_idx] = _cond ? _idx : -1;
        if (_idx == 0) {{events}}[_N] = _cond ? _N : 0;
    }
{% endblock %}
