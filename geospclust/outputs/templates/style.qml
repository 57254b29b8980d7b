<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>
<qgis version="3.28" styleCategories="Symbology">
  <renderer-v2 type="categorizedSymbol" attr="region">
    <categories>
      {% for colour in colours %}
      <category value="{{ loop.index0 }}" symbol="{{ loop.index0 }}" label="Region {{ loop.index0 }}" render="true"/>
      {% endfor %}
    </categories>
    <symbols>
      {% for colour in colours %}
      <symbol name="{{ loop.index0 }}" type="fill" alpha="0.75">
        <layer class="SimpleFill" enabled="1">
          <Option type="Map">
            <Option name="color" type="QString" value="{{ colour }},255"/>
            <Option name="outline_color" type="QString" value="51,51,51,255"/>
            <Option name="outline_width" type="QString" value="0.26"/>
            <Option name="style" type="QString" value="solid"/>
          </Option>
        </layer>
      </symbol>
      {% endfor %}
    </symbols>
  </renderer-v2>
</qgis>
