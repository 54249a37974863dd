{# The code of an event. Its vector part has a scope of its own, as both parts may declare the same variable. #}
{# USES_VARIABLES { N } #}
{% extends 'common_group.cu' %}

{% block kernel_maincode %}
    {% set events = get_array_name(eventspace_variable) %}
    if (_idx >= {{events}}[_N]) return;
    _idx = {{events}}[_idx];

    {{scalar_code|autoindent}}
    {
        {{vector_code|autoindent}}
    }
{% endblock %}
